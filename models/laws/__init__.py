"""Row laws: how z and y are distributed in a row, given its two linear indices."""
