"""One module for each command. They import heavy things late, so that `ogam --help` is instant."""
