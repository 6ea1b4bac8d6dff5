from pair_jax.retraining.command import main

if __name__ == "__main__":
    main()
