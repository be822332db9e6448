from csms.cli.main import main

main()
