"""What every other folder uses: arrays, threads, locks and progress bars."""
