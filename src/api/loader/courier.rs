//! Getting parcels onto a queue, and seeing them arrive.
//!
//! A resource is handed over only once this thread has seen its last copy finish. That wait is what
//! orders the program's uses after the copies, so no submit of the program's ever waits for them.

use std::sync::Arc;
use std::time::Duration;

use super::desk::{Desk, Route};
use super::parcel::{Parcel, fail};
use crate::error::Result;
use crate::sync::{Deadline, SerialQueue, Timeline};
use crate::vulkan::{CommandPoolCache, Gpu};

/// Vulkan cannot wait for a semaphore and a new piece at once, so a busy courier looks this often.
const TICK: Duration = Duration::from_millis(1);

pub(super) struct Courier {
    desk: Arc<Desk>,
    lanes: Vec<Lane>,
}

/// The parcels of one route.
struct Lane {
    route: Route,
    /// The loader's own, which each submit of one of these parcels signals.
    timeline: Arc<Timeline>,
    /// The next to go. On the main queue, it waits for a submit to take its rider.
    waiting: Option<Parcel>,
    in_flight: SerialQueue<Parcel>,
    pools: CommandPoolCache,
}

impl Courier {
    pub fn new(desk: Arc<Desk>) -> Result<Self> {
        let gpu = &desk.device.gpu;
        let _guard = gpu.keep_open()?;
        gpu.check_not_lost()?;
        let mut lanes = vec![Lane::new(gpu, Route::Main, gpu.queue_families[0])?];
        if let Some(queue) = gpu.transfer_queue.filter(|_| desk.best_route() == Route::Transfer) {
            lanes.push(Lane::new(gpu, Route::Transfer, queue.family)?);
        }
        Ok(Self { desk: desk.clone(), lanes })
    }

    /// The life of its thread.
    pub fn run(self) {
        let Self { desk, mut lanes } = self;
        while desk.wait_for_pieces() {
            // If that is refused the device counts as lost, and nothing goes to the driver.
            let _guard = desk.device.gpu.keep_open();
            while !desk.is_stopped() && (desk.has_pieces() || lanes.iter().any(Lane::is_busy)) {
                match lanes.iter().find_map(|lane| Some((lane, lane.in_flight.first_serial()?))) {
                    Some((lane, serial)) => {
                        _ = lane.timeline.wait(serial, Deadline::after(TICK), || false)
                    }
                    None => desk.pause(TICK),
                }
                for lane in &mut lanes {
                    lane.retire(&desk);
                    lane.send(&desk);
                }
            }
            lanes.iter_mut().for_each(|lane| lane.abandon(&desk));
        }
    }
}

impl Lane {
    fn new(gpu: &Arc<Gpu>, route: Route, family: u32) -> Result<Self> {
        let timeline = Arc::new(Timeline::new(gpu.clone())?);
        let (waiting, in_flight) = Default::default();
        Ok(Self {
            route,
            timeline,
            waiting,
            in_flight,
            pools: CommandPoolCache::new(gpu.clone(), family),
        })
    }

    fn is_busy(&self) -> bool {
        self.waiting.is_some() || self.in_flight.first_serial().is_some()
    }

    fn retire(&mut self, desk: &Desk) {
        // A lack of memory may pass, so that is asked about again.
        let completed = self.timeline.refresh().unwrap_or(0);
        if let Err(error) = desk.device.gpu.check_not_lost() {
            let parcels = self.in_flight.iter().map(|it| &it.1).chain(&self.waiting);
            parcels.for_each(|parcel| fail(&parcel.pieces, &error));
            return self.abandon(desk);
        }
        while let Some(Parcel { pieces, pool, .. }) = self.in_flight.pop_completed(completed) {
            self.pools.recycle(pool);
            pieces.into_iter().for_each(|piece| piece.cargo.arrive(piece.size()));
        }
    }

    fn send(&mut self, desk: &Desk) {
        // The queue's lock may be held by the very thread that is closing the device.
        if self
            .waiting
            .as_ref()
            .is_some_and(|it| !it.pieces.iter().any(|it| it.is_wanted(&desk.device)))
        {
            self.withdraw(desk);
        }
        let Some(parcel) = self.waiting.take().or_else(|| self.pack(desk)) else { return };
        let (device, load, deadline) = (&desk.device, &parcel.load, Deadline::after(TICK));
        let transfer_queue = device.gpu.transfer_queue.map(|it| it.raw);
        // SAFETY: the commands are for that queue, and the parcel is kept until they have finished.
        let sent = unsafe {
            match self.route {
                Route::Transfer => device.submit_alone(load, transfer_queue, deadline),
                Route::Main => device.ride(load, desk.settings.submit_after, deadline),
            }
        };
        if sent.is_err() {
            device.withdraw(load);
        }
        match sent {
            _ if load.is_submitted() => self.in_flight.push(load.serial, parcel),
            Ok(()) => self.waiting = Some(parcel),
            Err(error) => fail(&parcel.pieces, &error),
        }
    }

    fn pack(&mut self, desk: &Desk) -> Option<Parcel> {
        let (device, mut pieces) = (&desk.device, desk.take_pieces(self.route));
        pieces.retain(|piece| piece.is_wanted(device));
        if pieces.is_empty() {
            return None;
        }
        let pool = self.pools.take();
        Parcel::record(&self.timeline, pool, pieces)
    }

    /// Gives up the waiting parcel, unless it turns out to have gone.
    fn withdraw(&mut self, desk: &Desk) {
        if let Some(parcel) = self.waiting.take() {
            desk.device.withdraw(&parcel.load);
            if parcel.load.is_submitted() {
                self.in_flight.push(parcel.load.serial, parcel);
            }
        }
    }

    /// Lets go of every parcel, once the GPU has finished with it or is lost.
    fn abandon(&mut self, desk: &Desk) {
        self.withdraw(desk);
        let parcels = std::mem::take(&mut self.in_flight);
        // If the driver cannot even say that the GPU is done, leaking is the only safe course.
        if parcels.last_serial().is_some_and(|serial| !self.timeline.drain_to(serial)) {
            std::mem::forget((parcels, self.timeline.clone()));
        }
    }
}
