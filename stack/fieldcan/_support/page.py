"""The frame of each HTML file that we write. A browser runs no script in it, and fetches nothing for it."""


def offline_page(title_html: str, style: str, body_html: str) -> str:
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{title_html}</title><style>{style}</style></head>{body_html}</html>
"""
