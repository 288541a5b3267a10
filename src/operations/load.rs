//! Loading: making a buffer or a texture from data, on background threads.
//!
//! 1. A **worker thread** takes a load from the work queue, creates its resource, and runs its source
//!    into one piece of the loader's staging after another. A buffer that the CPU can reach is written
//!    in place instead, and is then finished.
//! 2. The **submit thread** gathers filled pieces in a batch, and records their copies. It submits
//!    them to the transfer queue if there is one. Otherwise they go out with the program's next submit.
//! 3. The same thread waits for the batch on a timeline semaphore of the loader's own. When a load's
//!    last piece has arrived, it hands the resource over.
//!
//! That wait is what orders the program's uses after the copies. So no submit of the program's ever
//! waits for a load, and the rest of the library has nothing to track until the load is over.

use std::collections::VecDeque;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use ash::vk;
use parking_lot::{Condvar, Mutex};

use super::create::{BufferInner, TextureInner};
use super::device::DeviceInner;
use super::writer::{Pieces, Writer};
use crate::error::{Error, ErrorKind, Result, ensure, error};
use crate::memory::{Location, Suballocator};
use crate::stats::{Decision, StagingReason, SubmitReason};
use crate::submit::{LoadBatch, LoadCommands, SubmitRequest};
use crate::sync::{Completion, Deadline, SerialQueue, Timeline, wake_catching_panic};
use crate::texels::{TexelBox, TexelOrder, TextureShape};
use crate::types::{
    BufferDescriptor, LoaderDescriptor, Purpose, TextureDescriptor, TextureUsage, Usage,
};
use crate::upload::TextureRegion;
use crate::util::{Label, Range, WORD};
use crate::vulkan::{CommandPool, CommandPoolCache, Gpu, HostPtr, TransferQueue};

/// A load that is written in place stops this often, to report progress and see if it is cancelled.
const PIECE_IN_PLACE: u64 = 4 << 20;
/// A small piece waits this long for others, so that many small loads take few submits.
const BATCHING_DELAY: Duration = Duration::from_millis(2);
/// Vulkan cannot wait for a semaphore and a new piece at once, so a busy submit thread polls this often.
const POLL_INTERVAL: Duration = Duration::from_millis(1);
/// How often a worker that is waiting for staging checks that its load is still wanted.
const CANCEL_INTERVAL: Duration = Duration::from_millis(20);

/// Writes a load's bytes. It is given the size of the resource, which the writer may round up to words.
pub(crate) type SourceFn = dyn FnOnce(&mut Writer<'_>, u64) -> Result<()> + Send;

/// Which Vulkan queue a load's copies go to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum QueueChoice {
    Transfer,
    Main,
}

/// What a load is to create. The descriptors have been checked.
pub(crate) enum LoadTarget {
    Buffer(BufferDescriptor<'static>),
    Texture(TextureDescriptor<'static>, TextureShape, TexelOrder),
}

/// What a load has created.
#[derive(Clone)]
pub(crate) enum LoadedResource {
    Buffer(Arc<BufferInner>),
    Texture(Arc<TextureInner>),
}

/// The progress and the outcome of one load, which its handle and the loader's threads share.
pub(crate) struct LoadState {
    pub label: Label,
    pub size: u64,
    /// How many bytes the source has given, and how many have arrived in the resource.
    pub fetched: AtomicU64,
    pub done: AtomicU64,
    pub completion: Completion<LoadedResource>,
    /// The device's count of attempts to close it, when the load began.
    close_attempts: u64,
}

/// A loader's threads. They hold the work queue and not this, so that dropping this can stop them.
#[derive(Debug)]
pub(crate) struct LoaderInner {
    pub work: Arc<WorkQueue>,
    threads: Vec<JoinHandle<()>>,
}

/// What a loader's threads share: its settings, the loads that have not started, and the filled
/// pieces that have not been recorded.
pub(crate) struct WorkQueue {
    pub device: Arc<DeviceInner>,
    settings: LoaderDescriptor,
    /// The transfer queue, if the device has one and the settings allow it.
    pub transfer_queue: Option<TransferQueue>,
    /// The staging lives only while a worker or a piece holds it, so an idle loader has none.
    staging: Mutex<Weak<LoaderStaging>>,
    lists: Mutex<WorkLists>,
    has_job: Condvar,
    has_piece: Condvar,
}

/// Dropping a job runs user code and dropping a piece takes locks, so neither is done under this lock.
#[derive(Default)]
struct WorkLists {
    jobs: VecDeque<LoadJob>,
    /// The pieces for each [`QueueChoice`], oldest first, with when they were filled.
    pieces: [VecDeque<(LoadPiece, Instant)>; 2],
    is_stopped: bool,
}

/// A load that has not started.
struct LoadJob {
    target: LoadTarget,
    queue: QueueChoice,
    source: Box<SourceFn>,
    load: Arc<LoadState>,
}

/// A load whose resource exists. Each of its pieces keeps this, and so the resource, alive.
struct RunningLoad {
    resource: LoadedResource,
    queue: QueueChoice,
    load: Arc<LoadState>,
    /// The bytes of all its pieces.
    size: u64,
}

/// A part of a load, in staging that is its alone until it is dropped.
struct LoadPiece {
    running: Arc<RunningLoad>,
    /// Which of the load's bytes these are and, for a texture, the box that they fill.
    part: Range,
    texels: Option<TexelBox>,
    staging: Arc<LoaderStaging>,
    offset: u64,
}

impl LoaderInner {
    /// Starts the threads.
    pub fn new(device: Arc<DeviceInner>, mut settings: LoaderDescriptor) -> Result<Self> {
        settings.staging_cap = settings.staging_cap.min(device.gpu.limits.max_buffer_size);
        let transfer_queue = device.gpu.transfer_queue.filter(|_| settings.transfer_queue);
        let (staging, lists, has_job, has_piece) = Default::default();
        let work =
            WorkQueue { device, settings, transfer_queue, staging, lists, has_job, has_piece };
        let mut loader = Self { work: Arc::new(work), threads: Vec::new() };
        let queues = LoadSubmitter::all_for(&loader.work)?;
        loader.spawn("vkstage submit", move |work| work.run_submit_thread(queues))?;
        for _ in 0..settings.threads {
            loader.spawn("vkstage loader", WorkQueue::run_worker_thread)?;
        }
        Ok(loader)
    }

    /// Chooses the queue for a load's copies. A texture goes to the main queue if the transfer
    /// queue's granularity would force too large a piece on it.
    pub fn queue_for(&self, target: &LoadTarget) -> Result<QueueChoice> {
        let least = |queue| match target {
            LoadTarget::Buffer(_) => 0,
            LoadTarget::Texture(_, shape, _) => {
                shape.smallest_possible_piece(self.work.granularity(queue))
            }
        };
        let queues = self.work.transfer_queue.map(|_| QueueChoice::Transfer).into_iter();
        queues.chain([QueueChoice::Main]).find(|&it| least(it) <= self.work.batch_limit(it)).ok_or_else(|| {
            error!(
                Validation,
                "a row of {} bytes is more than the loader's staging_cap or bytes_per_submit; raise them",
                least(QueueChoice::Main)
            )
        })
    }

    /// Adds a load of `size` bytes to the work queue.
    pub fn start(
        &self,
        target: LoadTarget,
        queue: QueueChoice,
        size: u64,
        source: Box<SourceFn>,
        label: Label,
    ) -> Result<Arc<LoadState>> {
        let (device, (fetched, done)) = (&self.work.device, Default::default());
        device.gpu.check_not_lost()?;
        let (completion, close_attempts) =
            (device.completion(None), device.close_attempts.load(Ordering::Relaxed));
        let load = Arc::new(LoadState { label, size, fetched, done, completion, close_attempts });
        self.work.lists.lock().jobs.push_back(LoadJob {
            target,
            queue,
            source,
            load: load.clone(),
        });
        self.work.has_job.notify_one();
        Ok(load)
    }

    /// Blocks until the load is over, for at most `timeout`. Returns the limit that applied, and advice
    /// if that had to be shorter because this very thread may be keeping the load from finishing.
    pub fn wait(&self, load: &LoadState, timeout: Duration) -> (Duration, &'static str) {
        let WorkQueue { device, settings, .. } = &*self.work;
        let shorter = timeout.min(device.options.stall_timeout);
        let (limit, advice) = if device.queue.is_owned_by_current_thread() {
            (shorter, "; leave submit_raw, or release the queue's lock first")
        } else if self.threads.iter().any(is_current_thread) {
            (shorter, "; a source or a waker must not wait for its own loader")
        } else {
            (timeout, "")
        };
        if limit >= settings.submit_after && !load.completion.has_outcome() {
            device.lock_even_if_lost().submitter.expect_no_program_submit();
        }
        load.completion.wait_for_serial_or_outcome(Deadline::after(limit));
        (limit, advice)
    }

    fn spawn(&mut self, name: &str, run: impl FnOnce(&WorkQueue) + Send + 'static) -> Result<()> {
        let work = self.work.clone();
        let spawned = thread::Builder::new().name(name.into()).spawn(move || run(&work));
        self.threads.push(
            spawned.map_err(|cause| error!(OutOfMemory, "could not start a thread: {cause}"))?,
        );
        Ok(())
    }
}

impl Drop for LoaderInner {
    fn drop(&mut self) {
        self.work.lists.lock().is_stopped = true;
        self.work.has_job.notify_all();
        self.work.has_piece.notify_all();
        // A source or a waker may have had the last handle, and a thread cannot join itself.
        let others = self.threads.drain(..).filter(|it| !is_current_thread(it));
        others.for_each(|thread| _ = thread.join());
    }
}

fn is_current_thread(handle: &JoinHandle<()>) -> bool {
    handle.thread().id() == thread::current().id()
}

impl LoadState {
    /// Fails if the load is cancelled or over, or its device is lost or being closed.
    fn check_wanted(&self, device: &DeviceInner) -> Result<()> {
        device.gpu.check_not_lost()?;
        let is_closing = device.close_attempts.load(Ordering::Relaxed) != self.close_attempts;
        ensure!(!is_closing, Aborted, "the device is being closed");
        ensure!(!self.completion.has_outcome(), Aborted, "the load is over");
        Ok(())
    }

    /// Gives the load its outcome, unless it has one already, and wakes its future.
    fn end(&self, outcome: Result<LoadedResource>) {
        if outcome.is_err() && !self.completion.has_outcome() {
            span!("load failed", label = self.label.get());
        }
        self.completion.end(outcome).into_iter().for_each(wake_catching_panic);
    }
}

impl WorkQueue {
    /// The `minImageTransferGranularity` of a queue.
    fn granularity(&self, queue: QueueChoice) -> [u32; 3] {
        self.transfer_queue
            .filter(|_| queue == QueueChoice::Transfer)
            .map_or([1; 3], |it| it.granularity)
    }

    /// The most bytes in one batch.
    fn batch_limit(&self, queue: QueueChoice) -> u64 {
        match queue {
            QueueChoice::Transfer => self.settings.staging_cap,
            QueueChoice::Main => self.settings.staging_cap.min(self.settings.bytes_per_submit),
        }
    }

    /// A quarter of a batch, so that one piece is filled while others are copied, and so that a batch
    /// uses most of its limit.
    fn piece_size(&self, queue: QueueChoice) -> u64 {
        (self.batch_limit(queue) / 4) & !0xfff
    }

    /// Runs loads until the loader stops.
    fn run_worker_thread(&self) {
        // This is kept from one load to the next, so that a run of loads allocates it once.
        let mut staging = None;
        loop {
            let job = self.lists.lock().jobs.pop_front();
            if let Some(job) = job {
                let load = job.load.clone();
                // A source that never runs can still panic as it is dropped.
                catch_panic(|| self.run_job(job, &mut staging))
                    .unwrap_or_else(|it| load.end(Err(it)));
                continue;
            }
            staging = None;
            let mut lists = self.lists.lock();
            self.has_job.wait_while(&mut lists, |it| it.jobs.is_empty() && !it.is_stopped);
            if lists.jobs.is_empty() {
                return;
            }
        }
    }

    /// Creates a load's resource, and runs its source.
    fn run_job(&self, job: LoadJob, staging: &mut Option<Arc<LoaderStaging>>) -> Result<()> {
        let (LoadJob { target, queue, source, load }, device) = (job, &self.device);
        span!("load", label = load.label.get(), size = load.size);
        let _guard = device.gpu.keep_open()?;
        load.check_wanted(device)?;
        let (resource, size, boxes) = match target {
            LoadTarget::Buffer(descriptor) => {
                let buffer = device.create_buffer(&descriptor, &load.label)?;
                (LoadedResource::Buffer(buffer), load.size.next_multiple_of(WORD), None)
            }
            LoadTarget::Texture(descriptor, shape, order) => {
                let texture = device.create_texture(&descriptor, shape, &load.label)?;
                let boxes = shape.pieces(order, self.granularity(queue), self.piece_size(queue));
                (LoadedResource::Texture(texture), load.size, Some(boxes))
            }
        };

        let running = Arc::new(RunningLoad { resource, queue, load: load.clone(), size });
        let boxes = boxes.into_iter().flatten();
        let mut pieces =
            LoadPieces { work: self, staging, running, boxes, open: 0..0, piece: None };
        let mut writer = Writer::new(0..size, Some(&mut pieces));
        let filled = catch_panic(|| source(&mut writer, load.size));
        load.fetched.store(size - writer.remaining(), Ordering::Relaxed);
        if filled.is_err() {
            writer.abandon();
            return filled;
        }
        writer.finish()
    }

    /// The loader's staging, which is allocated now if no other thread holds it.
    fn staging(&self) -> Result<Arc<LoaderStaging>> {
        let mut known = self.staging.lock();
        let create = || LoaderStaging::new(&self.device, self.settings.staging_cap).map(Arc::new);
        known.upgrade().map_or_else(create, Ok).inspect(|it| *known = Arc::downgrade(it))
    }

    fn add_piece(&self, piece: LoadPiece) {
        let pieces = &mut self.lists.lock().pieces[piece.running.queue as usize];
        // If there are others, the submit thread is awake, and polls again soon.
        if pieces.is_empty() {
            self.has_piece.notify_one();
        }
        pieces.push_back((piece, Instant::now()));
    }

    /// Submits filled pieces and hands over finished loads, until the loader stops.
    fn run_submit_thread(&self, mut queues: Vec<LoadSubmitter>) {
        let has_work = |lists: &WorkLists, queues: &[LoadSubmitter]| {
            lists.pieces.iter().any(|it| !it.is_empty())
                || queues.iter().any(LoadSubmitter::is_busy)
        };
        let is_running = |queues: &[LoadSubmitter]| {
            let lists = self.lists.lock();
            !lists.is_stopped && has_work(&lists, queues)
        };
        while !self.lists.lock().is_stopped {
            self.has_piece
                .wait_while(&mut self.lists.lock(), |it| !has_work(it, &[]) && !it.is_stopped);
            // If this is refused the device counts as lost, and nothing below calls the driver.
            let _guard = self.device.gpu.keep_open();
            while is_running(&queues) {
                match queues
                    .iter()
                    .find_map(|it| Some((&it.timeline, it.in_flight.first_serial()?)))
                {
                    // Whatever ends this wait, `retire` finds it out for itself.
                    Some((timeline, serial)) => {
                        _ = timeline.wait(serial, Deadline::after(POLL_INTERVAL), || false)
                    }
                    None => _ = self.has_piece.wait_for(&mut self.lists.lock(), POLL_INTERVAL),
                }
                for queue in &mut queues {
                    queue.retire(&self.device);
                    queue.submit(self);
                }
            }
            queues.iter_mut().for_each(|queue| queue.abandon(&self.device));
        }
    }

    /// Takes the pieces for one batch, if there are enough of them or they have waited long enough.
    fn take_pieces(&self, queue: QueueChoice) -> Vec<LoadPiece> {
        let pieces = &mut self.lists.lock().pieces[queue as usize];
        let (mut count, mut size) = (0, 0);
        while let Some((piece, _)) = pieces.get(count)
            && size + piece.len() <= self.batch_limit(queue)
        {
            (count, size) = (count + 1, size + piece.len());
        }
        let is_due = size >= self.piece_size(queue)
            || pieces.front().is_some_and(|it| it.1.elapsed() >= BATCHING_DELAY);
        pieces.drain(..if is_due { count } else { 0 }).map(|(piece, _)| piece).collect()
    }
}

impl fmt::Debug for WorkQueue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.settings.fmt(f)
    }
}

/// Runs a source, and turns its panic into an error.
fn catch_panic(run: impl FnOnce() -> Result<()>) -> Result<()> {
    catch_unwind(AssertUnwindSafe(run)).unwrap_or_else(|panic| {
        let text =
            panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
        Err(error!(Aborted, "the source panicked: {}", text.unwrap_or("with no message")))
    })
}

/// Gives a load's [`Writer`] its memory, and passes each filled piece on to the submit thread.
struct LoadPieces<'a, Boxes> {
    work: &'a WorkQueue,
    staging: &'a mut Option<Arc<LoaderStaging>>,
    running: Arc<RunningLoad>,
    /// The boxes that a texture is cut into. A buffer has none.
    boxes: Boxes,
    /// The part of the load that the writer is filling, and its staging unless that is in place.
    open: Range,
    piece: Option<LoadPiece>,
}

impl<Boxes> LoadPieces<'_, Boxes> {
    /// Where the open part is: in staging, or in a buffer that the CPU can reach.
    fn open_location(&self) -> Option<Location> {
        let in_place = || self.running.in_place().map(|it| it.at(self.open.start));
        self.piece.as_ref().map(LoadPiece::location).or_else(in_place)
    }
}

impl<Boxes: Iterator<Item = TexelBox>> Pieces for LoadPieces<'_, Boxes> {
    fn next_piece(&mut self) -> Result<Option<(HostPtr, Range)>> {
        let (device, running, load) = (&self.work.device, &self.running, &self.running.load);
        load.check_wanted(device)?;
        load.fetched.fetch_max(self.open.end, Ordering::Relaxed);
        let (offset, size) = (self.open.start, self.open.end - self.open.start);
        // The first call has nothing to pass on, but an empty load must still arrive.
        if size > 0 || running.size == 0 {
            if let Some(location) = self.open_location() {
                let mut state = device.lock_even_if_lost();
                state.finish_host_write(&location, size);
                state.note_event(
                    &load.label,
                    match self.piece {
                        Some(_) => {
                            Decision::StagedWrite { offset, size, reason: StagingReason::Loader }
                        }
                        None => Decision::DirectWrite { offset, size },
                    },
                );
            }
            match self.piece.take() {
                Some(piece) => self.work.add_piece(piece),
                None => running.arrive(size),
            }
        }

        let (texels, left) = (self.boxes.next(), running.size - self.open.end);
        if left == 0 {
            return Ok(None);
        }
        let is_in_place = running.in_place().is_some();
        let most = if is_in_place { PIECE_IN_PLACE } else { self.work.piece_size(running.queue) };
        let size = texels.map_or(left.min(most), |it| it.tight_size());
        self.open = self.open.end..self.open.end + size;
        if !is_in_place {
            let staging = match &self.staging {
                Some(staging) => staging.clone(),
                None => self.staging.insert(self.work.staging()?).clone(),
            };
            let offset = staging.allocate(size, || load.check_wanted(device))?;
            let (running, part) = (running.clone(), self.open.clone());
            self.piece = Some(LoadPiece { running, part, texels, staging, offset });
        }
        self.open_location().map(|it| Ok((it.mapped()?, self.open.clone()))).transpose()
    }
}

impl<Boxes> Drop for LoadPieces<'_, Boxes> {
    fn drop(&mut self) {
        let is_abandoned = self.running.load.done.load(Ordering::Relaxed) != self.running.size;
        if let Some(location) = self.open_location().filter(|_| is_abandoned) {
            self.work
                .device
                .lock_even_if_lost()
                .finish_host_write(&location, self.open.end - self.open.start);
        }
    }
}

/// A loader's staging: one buffer the size of its cap, which its pieces take turns in.
///
/// It is apart from the device's staging, so that a load never makes a frame's writes wait. It is a
/// single allocation, and its pieces are freed by the loader's timelines and not by the queue's.
struct LoaderStaging {
    buffer: Arc<BufferInner>,
    /// Whole atoms, so that flushing one piece never touches another.
    alignment: u64,
    free: Mutex<Suballocator>,
    has_room: Condvar,
}

impl LoaderStaging {
    fn new(device: &Arc<DeviceInner>, size: u64) -> Result<Self> {
        let alignment = device.gpu.limits.atom.max(TexelBox::STAGING_ALIGNMENT);
        let (size, mut free) = (size.next_multiple_of(alignment), Suballocator::default());
        let descriptor = BufferDescriptor::new(size, Usage::empty()).alignment(alignment);
        let buffer = device.create_buffer_for(Purpose::LoaderStaging, &descriptor, Label::NONE)?;
        free.free(0, 0..size);
        Ok(Self { buffer, alignment, free: Mutex::new(free), has_room: Condvar::new() })
    }

    /// Returns the offset of `size` free bytes. It waits for them as long as `check_wanted` succeeds.
    fn allocate(&self, size: u64, check_wanted: impl Fn() -> Result<()>) -> Result<u64> {
        let size = size.next_multiple_of(self.alignment);
        if let Some((_, offset)) = self.free.lock().allocate(size, self.alignment) {
            return Ok(offset);
        }
        span!("wait", reason = "the loader's staging is full");
        let mut free = self.free.lock();
        loop {
            if let Some((_, offset)) = free.allocate(size, self.alignment) {
                return Ok(offset);
            }
            self.has_room.wait_for(&mut free, CANCEL_INTERVAL);
            check_wanted()?;
        }
    }
}

impl LoadPiece {
    fn len(&self) -> u64 {
        self.part.end - self.part.start
    }

    fn location(&self) -> Location {
        self.staging.buffer.location.at(self.offset)
    }

    /// Whether the piece's load goes on. If not, this ends the load with the reason.
    fn is_wanted(&self, device: &DeviceInner) -> bool {
        let load = &self.running.load;
        load.check_wanted(device).map_err(|error| load.end(Err(error))).is_ok()
    }

    /// Adds the piece's copy to a batch, with its image's layout changes if it is the first or the last.
    fn add_to(&self, batch: &mut LoadBatch) {
        let from = self.location().gpu;
        batch.size += self.len();
        match &self.running.resource {
            LoadedResource::Buffer(it) => {
                batch.copies.buffers.push(from, it.at(self.part.start), self.len())
            }
            LoadedResource::Texture(it) => {
                let TextureInner { id: texture, image, ref shape, .. } = **it;
                let region =
                    |texels| TextureRegion { texture, image, texels, from, overwrites: true };
                self.texels
                    .into_iter()
                    .for_each(|texels| batch.copies.textures.push(region(texels)));
                if self.part.start == 0 {
                    batch.begin_image(image, shape);
                }
                if self.part.end == self.running.size {
                    let (layout, families) = self.running.handover_of(it);
                    batch.end_image(image, shape, layout, families);
                }
            }
        }
    }
}

impl Drop for LoadPiece {
    fn drop(&mut self) {
        let size = self.len().next_multiple_of(self.staging.alignment);
        self.staging.free.lock().free(0, self.offset..self.offset + size);
        self.staging.has_room.notify_all();
    }
}

/// The batches that the submit thread has for one Vulkan queue.
struct LoadSubmitter {
    queue: QueueChoice,
    /// Each submit of one of these batches signals this.
    timeline: Arc<Timeline>,
    /// The batch to submit next. It stays here while it waits for the program's submit or the lock.
    waiting: Option<RecordedBatch>,
    in_flight: SerialQueue<RecordedBatch>,
    pools: CommandPoolCache,
}

/// Recorded copies with their staging and resources. All must be kept until the GPU has finished.
struct RecordedBatch {
    pieces: Vec<LoadPiece>,
    pool: CommandPool,
    commands: LoadCommands,
}

impl LoadSubmitter {
    /// One for the main queue, and one for the transfer queue if the loader uses that.
    fn all_for(work: &WorkQueue) -> Result<Vec<Self>> {
        let gpu = &work.device.gpu;
        let _guard = gpu.keep_open()?;
        gpu.check_not_lost()?;
        let transfer = work.transfer_queue.map(|it| (QueueChoice::Transfer, it.family));
        let new = |(queue, family)| {
            let (timeline, pools) =
                (Timeline::new(gpu.clone())?.into(), CommandPoolCache::new(gpu.clone(), family));
            Ok(Self { queue, timeline, waiting: None, in_flight: SerialQueue::default(), pools })
        };
        [(QueueChoice::Main, gpu.queue_families[0])].into_iter().chain(transfer).map(new).collect()
    }

    fn is_busy(&self) -> bool {
        self.waiting.is_some() || self.in_flight.first_serial().is_some()
    }

    /// Tries to submit the waiting batch, and first records one if there is none.
    fn submit(&mut self, work: &WorkQueue) {
        let device = &work.device;
        // A batch that nobody wants must not wait for the lock, which `close` may be holding.
        if self.waiting.as_ref().is_some_and(|it| !it.pieces.iter().any(|it| it.is_wanted(device)))
        {
            self.cancel_waiting(device);
        }
        let Some(batch) = self.waiting.take().or_else(|| self.record(work)) else { return };
        // SAFETY: the commands are for that queue, and the batch is kept until they have finished.
        let submitted = unsafe {
            match work.transfer_queue.filter(|_| self.queue == QueueChoice::Transfer) {
                Some(transfer) => device.submit_load_alone(&batch.commands, Some(transfer.raw)),
                None => device.submit_load_with_next(&batch.commands, work.settings.submit_after),
            }
        };
        if submitted.is_err() {
            device.lock_even_if_lost().submitter.remove_pending_load(&batch.commands);
        }
        match submitted {
            _ if batch.commands.is_submitted() => self.in_flight.push(batch.commands.serial, batch),
            Ok(()) => self.waiting = Some(batch),
            Err(error) => fail_loads(&batch.pieces, &error),
        }
    }

    /// Records a batch, if there are pieces for one. If that fails, so do their loads.
    fn record(&mut self, work: &WorkQueue) -> Option<RecordedBatch> {
        let (mut pieces, mut batch) = (work.take_pieces(self.queue), LoadBatch::default());
        pieces.retain(|piece| piece.is_wanted(&work.device));
        if pieces.is_empty() {
            return None;
        }
        pieces.iter().for_each(|piece| piece.add_to(&mut batch));
        let recorded = self.pools.take().and_then(|mut pool| {
            let is_transfer = self.queue == QueueChoice::Transfer;
            // SAFETY: the pieces do not overlap, were cut for this queue, and are taken in order.
            Ok((unsafe { batch.record(&mut pool, &self.timeline, is_transfer) }?, pool))
        });
        let (commands, pool) = recorded.inspect_err(|error| fail_loads(&pieces, error)).ok()?;
        Some(RecordedBatch { pieces, pool, commands })
    }

    /// Counts the finished batches' pieces as arrived. On a lost device, fails every batch's loads.
    fn retire(&mut self, device: &DeviceInner) {
        // If the driver has no memory to answer with, the next poll asks again.
        let completed = self.timeline.refresh().unwrap_or(0);
        if let Err(error) = device.gpu.check_not_lost() {
            let batches = self.in_flight.iter().map(|it| &it.1).chain(&self.waiting);
            batches.for_each(|batch| fail_loads(&batch.pieces, &error));
            return self.abandon(device);
        }
        while let Some(RecordedBatch { pieces, pool, .. }) = self.in_flight.pop_completed(completed)
        {
            self.pools.recycle(pool);
            pieces.into_iter().for_each(|piece| piece.running.arrive(piece.len()));
        }
    }

    /// Drops the waiting batch, unless a submit turns out to have taken it.
    fn cancel_waiting(&mut self, device: &DeviceInner) {
        if let Some(batch) = self.waiting.take() {
            device.lock_even_if_lost().submitter.remove_pending_load(&batch.commands);
            if batch.commands.is_submitted() {
                self.in_flight.push(batch.commands.serial, batch);
            }
        }
    }

    /// Drops every batch, once the GPU has finished with it or is lost.
    fn abandon(&mut self, device: &DeviceInner) {
        self.cancel_waiting(device);
        let batches = std::mem::take(&mut self.in_flight);
        // If the driver cannot even say that the GPU is done, leaking is the only safe course.
        if batches.last_serial().is_some_and(|serial| !self.timeline.wait_before_destroying(serial))
        {
            std::mem::forget((batches, self.timeline.clone()));
        }
    }
}

fn fail_loads(pieces: &[LoadPiece], error: &Error) {
    pieces.iter().for_each(|piece| piece.running.load.end(Err(error.clone())));
}

impl DeviceInner {
    /// Has the main queue's next submission take a loader's commands. If the program has made no
    /// submit for `submit_after`, this makes that submission.
    ///
    /// # Safety
    /// The commands are valid on the main queue. They are kept until their serial completes, or until
    /// they are removed from the pending loads.
    unsafe fn submit_load_with_next(
        &self,
        load: &LoadCommands,
        submit_after: Duration,
    ) -> Result<()> {
        let mut state = self.lock()?;
        if !state.submitter.add_pending_load(load, submit_after) {
            return Ok(());
        }
        // A queued write can be waiting for a host copy whose thread is itself waiting for this load.
        let are_writes_blocked = state.resources.find_host_copy(std::iter::empty()).is_some();
        drop(state);
        if are_writes_blocked {
            // SAFETY: by the contract.
            return unsafe { self.submit_load_alone(load, None) };
        }
        let request = SubmitRequest {
            reports_errors: false,
            ..SubmitRequest::new(&mut [], SubmitReason::Load)
        };
        match self.submit(request, Deadline::after(POLL_INTERVAL)) {
            Err(error) if error.kind() != ErrorKind::Timeout => Err(error),
            _ => Ok(()),
        }
    }

    /// Submits a loader's commands by themselves, to `transfer_queue` or else to the main queue. This
    /// does nothing if the queue's lock cannot be had soon. After an error, the commands will never run.
    ///
    /// # Safety
    /// The commands are valid on that queue, and are kept until their serial completes.
    unsafe fn submit_load_alone(
        &self,
        load: &LoadCommands,
        transfer_queue: Option<vk::Queue>,
    ) -> Result<()> {
        // One lock for both queues is what lets the engine call `vkDeviceWaitIdle` under it.
        let Some(main) = self.queue.try_lock_for(POLL_INTERVAL) else { return Ok(()) };
        span!("submit", reason = "a loader submits its copies");
        let mut state = self.lock_even_if_lost();
        state.submitter.remove_pending_load(load);
        if load.is_submitted() {
            return Ok(());
        }
        self.gpu.check_not_lost()?;
        state.memory.flush()?;

        let (commands, signals, serial) =
            ([load.commands], [load.timeline.semaphore], [load.serial]);
        let mut values =
            vk::TimelineSemaphoreSubmitInfo::default().signal_semaphore_values(&serial);
        let info = vk::SubmitInfo::default().command_buffers(&commands).signal_semaphores(&signals);
        let (queue, info) = (transfer_queue.unwrap_or(*main), info.push_next(&mut values));
        // SAFETY: by the contract, and the lock covers both queues.
        state.unlocked(|| unsafe { self.gpu.submit(queue, info, vk::Fence::null()) })?;
        load.timeline.mark_submitted(load.serial);
        state.note_event(Label::NONE, load.summary);
        if transfer_queue.is_none() {
            let reason = SubmitReason::Load;
            state.note_event(Label::NONE, Decision::Submitted { serial: load.serial, reason });
        }
        Ok(())
    }
}

impl RunningLoad {
    /// The first byte of a buffer that the CPU can write directly.
    fn in_place(&self) -> Option<Location> {
        let LoadedResource::Buffer(buffer) = &self.resource else { return None };
        Some(buffer.location).filter(|location| location.host.is_some())
    }

    /// The layout that a texture arrives in, and the queue families that it passes between, if any.
    /// Most textures are then sampled with no further change. Buffers are shared by both families.
    fn handover_of(&self, texture: &TextureInner) -> (vk::ImageLayout, Option<[u32; 2]>) {
        let layout = match texture.usage.contains(TextureUsage::TEXTURE_BINDING) {
            true => vk::ImageLayout::SHADER_READ_ONLY_OPTIMAL,
            false => vk::ImageLayout::TRANSFER_DST_OPTIMAL,
        };
        let Gpu { transfer_queue, queue_families, .. } = &*texture.device.gpu;
        let from = transfer_queue.filter(|it| {
            self.queue == QueueChoice::Transfer && !queue_families.contains(&it.family)
        });
        (layout, from.map(|it| [it.family, queue_families[0]]))
    }

    /// Counts bytes as being in the resource. If they are the last, ends the load with the resource.
    fn arrive(&self, size: u64) {
        if self.load.done.fetch_add(size, Ordering::AcqRel) + size < self.size {
            return;
        }
        let (label, loaded) = (&self.load.label, Decision::Loaded { size: self.size });
        match &self.resource {
            LoadedResource::Buffer(buffer) => {
                let mut state = buffer.device.lock_even_if_lost();
                state.resources.buffer(buffer.id).mark_written(0..self.size);
                state.note_event(label, loaded);
            }
            LoadedResource::Texture(texture) => {
                let (layout, families) = self.handover_of(texture);
                let mut state = texture.device.lock_even_if_lost();
                let record = state.resources.texture(texture.id);
                record.assume_filled(layout);
                record.released_by = families.map(|[from, _]| from);
                state.note_event(label, loaded);
            }
        }
        self.load.end(Ok(self.resource.clone()));
    }
}
