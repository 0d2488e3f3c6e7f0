"""Whether y departs from the law of its errors, and why: a heap, a spread that varies, or a heavy tail."""
