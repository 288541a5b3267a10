//! What docs/guarantees.md promises, under memory pressure, faults, threads and misuse.

#[path = "../common/mod.rs"]
mod common;
#[path = "../common/heap.rs"]
mod heap;
mod support;

mod blocked_gpu;
mod bookkeeping;
mod device_loss;
mod driver_habits;
mod drop_order;
mod endings;
mod extreme_options;
mod fault_sweep;
mod forgotten_guards;
mod idle_memory;
mod loader;
mod memory_report;
mod odd_types;
mod other_device;
mod out_of_memory;
mod panics;
mod parked_threads;
mod racing_threads;
mod reentrancy;
mod staging_cap;
mod workloads;
