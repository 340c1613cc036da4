"""What every layer needs: errors, atomic files, the clock, progress and numbers in words."""
