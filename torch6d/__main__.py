from torch6d.cli import main

if __name__ == "__main__":
    main(prog_name="torch6d")
