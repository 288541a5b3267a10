//! The buffer API, on the real driver, on every built-in layout, and on some odd ones.

#[path = "../common/mod.rs"]
mod common;
mod support;

mod barriers;
mod basics;
mod coherence;
mod devices;
mod empty;
mod errors;
mod frame_ring;
mod freeing;
mod labels;
mod mapping;
mod memory_types;
mod model;
mod packing;
mod read_requests;
mod reads;
mod scatter;
mod staging_ring;
mod stats;
mod validation;
mod views;
mod write_many;
mod write_order;
mod write_paths;
mod zero_init;
