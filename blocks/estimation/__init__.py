"""The steps from one window of counts to a bearing. docs/method.md explains them.

Read `plain/` first: it is the same mathematics in the paper's symbols, and the tests hold these
kernels to it.
"""
