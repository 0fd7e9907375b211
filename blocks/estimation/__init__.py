"""The steps from one window of counts to a bearing. docs/method.md explains them."""
