from gpvoc.cli import main

main()
