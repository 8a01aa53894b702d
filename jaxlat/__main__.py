from jaxlat._cli import main

main()
