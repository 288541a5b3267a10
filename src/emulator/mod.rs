//! Other GPUs over the real driver.
