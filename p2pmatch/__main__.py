from p2pmatch.cli.main import main

main()
