from oilgate.cli import main

main()
