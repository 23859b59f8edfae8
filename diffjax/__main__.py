from diffjax.cli import script

if __name__ == "__main__":  # worker processes import this file too
    script()
