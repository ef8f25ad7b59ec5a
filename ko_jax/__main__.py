from ko_jax.cli import main

main()
