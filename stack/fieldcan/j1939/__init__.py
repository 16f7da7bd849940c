"""SAE J1939: identifiers, address claiming, transport, diagnostics and signals."""
