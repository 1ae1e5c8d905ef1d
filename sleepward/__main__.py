from sleepward.cli import main

main()
