//! Where a loader's threads meet: loads that are yet to start, and filled pieces that are yet to go.

use std::collections::VecDeque;
use std::fmt;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::filler::Job;
use super::parcel::Piece;
use super::staging::Staging;
use crate::error::Result;
use crate::operations::DeviceInner;
use crate::types::LoaderDescriptor;

/// A small piece waits this long for company, so that many small loads take few submits.
const LINGER: Duration = Duration::from_millis(2);

/// Which queue a load's copies go to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Route {
    Transfer,
    Main,
}

pub(super) struct Desk {
    pub device: Arc<DeviceInner>,
    pub settings: LoaderDescriptor,
    /// That of the transfer queue's image copies, if the loader uses one.
    pub granularity: Option<[u32; 3]>,
    /// Alive while a filler or a piece has it.
    staging: Mutex<Weak<Staging>>,
    trays: Mutex<Trays>,
    has_job: Condvar,
    has_piece: Condvar,
}

/// Dropping a job runs user code and dropping a piece takes locks, so neither is done in here.
#[derive(Default)]
struct Trays {
    jobs: VecDeque<Job>,
    /// For each route, oldest first.
    pieces: [VecDeque<(Piece, Instant)>; 2],
    is_stopped: bool,
}

impl Desk {
    pub fn new(device: Arc<DeviceInner>, mut settings: LoaderDescriptor) -> Self {
        settings.staging_cap = settings.staging_cap.min(device.gpu.limits.max_buffer_size);
        let queue = device.gpu.transfer_queue.filter(|_| settings.transfer_queue);
        let (staging, trays, has_job, has_piece) = Default::default();
        Self {
            granularity: queue.map(|it| it.granularity),
            device,
            settings,
            staging,
            trays,
            has_job,
            has_piece,
        }
    }

    pub fn best_route(&self) -> Route {
        if self.granularity.is_some() { Route::Transfer } else { Route::Main }
    }

    pub fn granularity_of(&self, route: Route) -> [u32; 3] {
        self.granularity.filter(|_| route == Route::Transfer).unwrap_or([1; 3])
    }

    /// The most bytes in one parcel.
    pub fn most_for(&self, route: Route) -> u64 {
        match route {
            Route::Transfer => self.settings.staging_cap,
            Route::Main => self.settings.staging_cap.min(self.settings.bytes_per_submit),
        }
    }

    /// With four to a parcel, one is filled while others are copied, and a budget is mostly used.
    pub fn piece_size(&self, route: Route) -> u64 {
        (self.most_for(route) / 4) & !0xfff
    }

    pub fn staging(&self) -> Result<Arc<Staging>> {
        let mut known = self.staging.lock();
        known.upgrade().map_or_else(
            || {
                Staging::new(&self.device, self.settings.staging_cap)
                    .inspect(|new| *known = Arc::downgrade(new))
            },
            Ok,
        )
    }

    pub fn add_job(&self, job: Job) {
        self.trays.lock().jobs.push_back(job);
        self.has_job.notify_one();
    }

    pub fn take_job(&self) -> Option<Job> {
        self.trays.lock().jobs.pop_front()
    }

    /// Says whether there is one. If not, the loader has stopped.
    pub fn wait_for_job(&self) -> bool {
        let mut trays = self.trays.lock();
        self.has_job.wait_while(&mut trays, |it| it.jobs.is_empty() && !it.is_stopped);
        !trays.jobs.is_empty()
    }

    pub fn add_piece(&self, route: Route, piece: Piece) {
        let pieces = &mut self.trays.lock().pieces[route as usize];
        // Otherwise the courier is awake, and looks again soon.
        if pieces.is_empty() {
            self.has_piece.notify_one();
        }
        pieces.push_back((piece, Instant::now()));
    }

    /// The pieces for one parcel, if they are worth one yet.
    pub fn take_pieces(&self, route: Route) -> Vec<Piece> {
        let pieces = &mut self.trays.lock().pieces[route as usize];
        let (mut count, mut size) = (0, 0);
        while let Some((piece, _)) =
            pieces.get(count).filter(|it| size + it.0.size() <= self.most_for(route))
        {
            (count, size) = (count + 1, size + piece.size());
        }
        let is_due = size >= self.piece_size(route)
            || pieces.front().is_some_and(|it| it.1.elapsed() >= LINGER);
        pieces.drain(..if is_due { count } else { 0 }).map(|(piece, _)| piece).collect()
    }

    pub fn has_pieces(&self) -> bool {
        self.trays.lock().has_pieces()
    }

    /// Says whether there are any. If not, the loader has stopped.
    pub fn wait_for_pieces(&self) -> bool {
        let mut trays = self.trays.lock();
        self.has_piece.wait_while(&mut trays, |it| !it.has_pieces() && !it.is_stopped);
        !trays.is_stopped
    }

    /// Sleeps for at most `limit`, or until the first piece of a parcel comes.
    pub fn pause(&self, limit: Duration) {
        self.has_piece.wait_for(&mut self.trays.lock(), limit);
    }

    pub fn is_stopped(&self) -> bool {
        self.trays.lock().is_stopped
    }

    pub fn stop(&self) {
        self.trays.lock().is_stopped = true;
        self.has_job.notify_all();
        self.has_piece.notify_all();
    }
}

impl Trays {
    fn has_pieces(&self) -> bool {
        self.pieces.iter().any(|it| !it.is_empty())
    }
}

impl fmt::Debug for Desk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.settings.fmt(f)
    }
}
