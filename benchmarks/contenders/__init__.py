"""One module for each tool. A contender is a function that sets its work up and returns a function that does it."""
