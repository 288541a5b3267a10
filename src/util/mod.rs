//! Small tools that know nothing of Vulkan.

#![forbid(unsafe_code)]

pub(crate) mod bytes;
mod label;
#[macro_use]
mod macros;
mod range;
mod range_set;

pub(crate) use bytes::Extent;
pub(crate) use label::Label;
pub(crate) use range::{Range, WORD, hull, round_out};
pub(crate) use range_set::RangeSet;
