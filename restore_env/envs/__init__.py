"""The Gymnasium envs: one episode or a batch, on the same compiled code."""
