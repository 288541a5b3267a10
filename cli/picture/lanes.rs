//! The columns of a timeline.

use std::collections::HashMap;

use crate::case::{Call, Case};

/// One column of a GPU's timeline.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Lane {
    Cpu,
    Staging,
    Queue(QueueKind),
    /// An index into [`ResourceLanes::headings`].
    Resource(usize),
}

/// One of the library's queues. The main queue always has a lane, and the transfer queue only if
/// the run uses it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum QueueKind {
    Main,
    Transfer,
}

impl QueueKind {
    pub fn heading(self) -> &'static str {
        match self {
            Self::Main => "GPU queue",
            Self::Transfer => "transfer queue",
        }
    }

    /// The lane's width, which fits the longest word of its heading.
    pub fn width(self) -> i32 {
        match self {
            Self::Main => 46,
            Self::Transfer => 58,
        }
    }
}

/// The lanes of a case's buffers, textures and frame rings, in the order that it makes them.
pub struct ResourceLanes<'a> {
    indices: HashMap<&'a str, usize>,
    pub headings: Vec<String>,
    /// The last lane, if it is shared by all the resources that had no room for their own.
    pub shared: Option<Lane>,
}

impl<'a> ResourceLanes<'a> {
    pub fn new(case: &'a Case, max_lanes: usize) -> Self {
        let (mut indices, mut headings) = (HashMap::new(), Vec::new());
        for name in case.steps.iter().map(|step| &step.call).filter_map(Call::resource) {
            indices.entry(name).or_insert_with(|| {
                headings.push(name.to_owned());
                headings.len().min(max_lanes) - 1
            });
        }
        let shared = (headings.len() > max_lanes).then(|| {
            let others = headings.drain(max_lanes - 1..).count();
            headings.push(format!("{others} others"));
            Lane::Resource(max_lanes - 1)
        });
        Self { indices, headings, shared }
    }

    /// The lane of the resource `name`. A name that is not in the case belongs to one of the
    /// library's own buffers, which are drawn as staging.
    pub fn lane(&self, name: &str) -> Lane {
        self.indices.get(name).map_or(Lane::Staging, |&index| Lane::Resource(index))
    }
}
