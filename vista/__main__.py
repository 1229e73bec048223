from vista.cli.main import main

main()
