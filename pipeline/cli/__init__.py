"""The `ogam` command, with one module for each subcommand. They import late, so that --help is instant.

It may import any other folder.
"""
