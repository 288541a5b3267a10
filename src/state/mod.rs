//! Everything that changes, under one lock.
//!
//! [`State`] never blocks: each method either finishes quickly or says what it would have to wait
//! for. [`Shared`] owns the locks and does the waiting, with them released.

mod buffers;
mod commands;
mod mapped_staging;
mod mapping;
mod reclaim;
mod recording;
mod reservation;
mod shared;
mod staging_wait;
mod submit;
mod textures;
mod writes;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use slab::Slab;

pub(crate) use crate::wakers::Interest;
pub(crate) use buffers::{BufferId, BufferState, Holder};
pub(crate) use commands::{BufferUse, CommandList, Op, TextureUse};
pub(crate) use mapping::{OpenView, Ticket};
pub(crate) use reservation::Reservation;
pub(crate) use shared::Shared;
pub(crate) use staging_wait::Patience;
pub(crate) use submit::{Semaphores, Work};
pub(crate) use textures::{TextureId, TextureState};
pub(crate) use writes::HostCopy;

use crate::memory::{Memory, Span};
use crate::options::Options;
use crate::record::Record;
use crate::track::{Hazards, Scope, Serial, Uses};
use crate::upload::{Batch, Staging};
use crate::vulkan::{Gpu, Recorder, Timeline};

pub(crate) struct State {
    gpu: Arc<Gpu>,
    timeline: Arc<Timeline>,
    options: Options,
    pub record: Record,
    pub memory: Memory,

    pub buffers: Slab<BufferState>,
    pub textures: Slab<TextureState>,
    pending_maps: BTreeSet<(Serial, BufferId)>,
    /// How many [`HostCopy`]s are running, over all buffers.
    host_copies: usize,
    /// Zeros to copy from, while there are compressed textures: they cannot be cleared.
    zeros: Option<Span>,

    staging: Staging,
    queued: Queued,
    /// How many writes since the last submit found their buffer in flight.
    busy_writes: u32,

    hazards: Hazards,
    bindless: Bindless,
    scratch: recording::Scratch,
    in_flight: VecDeque<(Serial, Recorder)>,
    spare_recorders: Vec<Recorder>,
    /// The serial up to which finished work has been cleaned up after.
    reclaimed: Serial,
    /// What to free when each serial completes.
    garbage: BTreeMap<Serial, Vec<reclaim::Garbage>>,
}

/// What runs at the start of the next submission.
#[derive(Default)]
struct Queued {
    /// Whether anything is waiting for the next serial, which must then really be submitted.
    serial_claimed: bool,
    writes: Batch,
    /// The buffers that `writes` go to, once each.
    destinations: Vec<BufferId>,
    texture_writes: CommandList,
}

/// The buffers that are always in use. They are tracked as one resource, whose "bytes" are their
/// ids, so that a raw command costs the same however many there are.
#[derive(Default)]
struct Bindless {
    count: usize,
    scope: Scope,
    uses: Uses,
    /// The serial that the last one to be destroyed is freed after.
    last_free: Serial,
}

impl State {
    fn new(gpu: Arc<Gpu>, timeline: Arc<Timeline>, memory: Memory, options: Options) -> Self {
        Self {
            gpu,
            timeline,
            options,
            record: Record::default(),
            memory,
            buffers: Slab::new(),
            textures: Slab::new(),
            pending_maps: BTreeSet::new(),
            host_copies: 0,
            zeros: None,
            staging: Staging::new(options.staging_cap),
            queued: Queued::default(),
            busy_writes: 0,
            hazards: Hazards::default(),
            bindless: Bindless::default(),
            scratch: recording::Scratch::default(),
            in_flight: VecDeque::new(),
            spare_recorders: Vec::new(),
            reclaimed: 0,
            garbage: BTreeMap::new(),
        }
    }

    /// The serial of the next submission, for something that will be part of it.
    #[inline]
    fn claim_next_serial(&mut self) -> Serial {
        self.queued.serial_claimed = true;
        self.timeline.submitted() + 1
    }

    /// The serial that covers everything submitted or queued so far.
    fn latest_serial(&self) -> Serial {
        self.timeline.submitted() + u64::from(self.queued.serial_claimed)
    }
}

impl Drop for State {
    fn drop(&mut self) {
        // `Shared` has drained the queue. The fields free everything but images by themselves.
        self.free_garbage(Serial::MAX);
    }
}
