from traforetto.cli.main import main

main()
