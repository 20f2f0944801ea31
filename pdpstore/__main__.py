from pdpstore.cli import main

main()
