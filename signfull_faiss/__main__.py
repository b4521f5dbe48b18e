from signfull_faiss._cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
