from cellcache_cli import main

main()
