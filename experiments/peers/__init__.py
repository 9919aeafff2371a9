"""Other tools' answers to the paper's problem. Each module has `fit(observations, guess)` and none uses kbinn_tf."""
