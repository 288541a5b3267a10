//! The staged path: bytes wait in a [ring](ring) of host memory, and a [batch](batch) remembers
//! where the GPU must copy them.

#![forbid(unsafe_code)]

mod batch;
mod ring;
mod staging;

pub(crate) use batch::{Address, Batch};
pub(crate) use ring::Shape;
pub(crate) use staging::{Piece, Staging};
