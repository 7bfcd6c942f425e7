from metroloop.cli.main import main

main()
