//! Every wait and every future, against every way that it can end: the device is lost, the device
//! is closed, its time runs out, or something is dropped.

use std::any::Any;
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll};
use std::thread;
use std::time::Duration;

use vkstage::ErrorKind::{Aborted, DeviceLost, OutOfMemory, Timeout};
use vkstage::*;

use crate::loader::{load_and_pause, load_pattern, small_cap_loader};
use crate::support::*;

type Outcome = Result<(), ErrorKind>;

/// A request that ends later, which a program can wait for, ask about or await.
trait Request: Send {
    fn wait(&self, limit: Duration) -> Result<()>;
    fn is_ready(&self) -> Result<bool>;
    fn poll(&mut self, context: &Context<'_>) -> Poll<Result<()>>;
}

macro_rules! request {
    ($($type:ty: $is_ready:ident),*) => {$(
        impl Request for $type {
            fn wait(&self, limit: Duration) -> Result<()> {
                self.wait_timeout(limit).map(drop)
            }
            fn is_ready(&self) -> Result<bool> {
                <$type>::$is_ready(self)
            }
            fn poll(&mut self, context: &Context<'_>) -> Poll<Result<()>> {
                poll_with(self, context.waker()).map(|outcome| outcome.map(drop))
            }
        }
    )*};
}

request!(Submission: is_done, MapRequest: is_ready, ReadRequest: is_ready, Load<Buffer>: is_ready);

enum Waiter {
    Request(Box<dyn Request>),
    /// A call that blocks. It is given a limit, for where it takes one.
    Call(Box<dyn FnOnce(Duration) -> Result<()> + Send>),
}

/// What a waiter is waiting for. All but the GPU's held work end when they are dropped.
enum Obstacle {
    Gpu,
    /// The GPU, through a buffer whose drop aborts the request.
    GpuWith(#[expect(dead_code, reason = "it is only kept")] Buffer),
    /// Something that `close` does not wait for.
    Idle(#[expect(dead_code, reason = "it is only kept")] Box<dyn Any>),
    /// Another thread's call, or a load's source. `close` times out on it.
    RunningCall(#[expect(dead_code, reason = "it is only kept")] Box<dyn Any>),
}

struct Row {
    name: &'static str,
    gpu: &'static str,
    start: fn(&Rig) -> (Waiter, Obstacle),
    /// The error when its time runs out, if it has a limit.
    at_limit: Option<ErrorKind>,
    /// The outcome once the obstacle is dropped.
    at_drop: Outcome,
}

fn request(request: impl Request + 'static) -> Waiter {
    Waiter::Request(Box::new(request))
}

fn call<T>(
    rig: &Rig,
    call: impl FnOnce(&Device, Duration) -> Result<T> + Send + 'static,
) -> Waiter {
    let device = rig.device.clone();
    Waiter::Call(Box::new(move |limit| call(&device, limit).map(drop)))
}

fn clear(rig: &Rig, buffer: &Buffer) -> Submission {
    rig.run(|encoder| encoder.clear_buffer(buffer, ..4))
}

/// A buffer with unfinished work.
fn busy(rig: &Rig, size: u64, usage: Usage) -> Buffer {
    let buffer = rig.buffer(size, usage);
    clear(rig, &buffer);
    buffer
}

fn clearing(rig: &Rig, buffer: &Buffer) -> CommandBuffer {
    let mut encoder = rig.device.create_command_encoder();
    encoder.clear_buffer(buffer, ..).unwrap();
    encoder.finish().unwrap()
}

/// A call that needs a frame ring, which the commands have filled.
fn push_to_full_ring(rig: &Rig) -> (Waiter, CommandBuffer) {
    let ring = rig.device.create_frame_ring(&FrameRingDescriptor::new(256, Usage::VERTEX)).unwrap();
    let mut encoder = rig.device.create_command_encoder();
    encoder.use_frame_ring(&ring).unwrap().push(&[0u8; 256]).unwrap();
    let push = call(rig, move |device, _| {
        let mut encoder = device.create_command_encoder();
        encoder.use_frame_ring(&ring)?.push(&[0u32])
    });
    (push, encoder.finish().unwrap())
}

/// A buffer that another thread is filling in place.
fn being_filled(rig: &Rig, usage: Usage) -> (Buffer, Obstacle) {
    rig.resume();
    let buffer = rig.buffer(64, usage);
    let writer = ParkedThread::writing(&rig.queue, &buffer, &[1; 64]);
    (buffer, Obstacle::RunningCall(Box::new(FinishOnDrop(Some(writer)))))
}

struct FinishOnDrop(Option<ParkedThread>);

impl Drop for FinishOnDrop {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(|writer| writer.finish().unwrap());
    }
}

fn queue_lock(rig: &Rig) -> Obstacle {
    Obstacle::Idle(Box::new(rig.queue.lock()))
}

/// The GPU is held when each row starts.
fn rows() -> Vec<Row> {
    let row =
        |name, start| Row { name, gpu: "nvidia", start, at_limit: Some(Timeout), at_drop: Ok(()) };
    let unified = |row| Row { gpu: "intel", ..row };
    let aborted = |row| Row { at_drop: Err(Aborted), ..row };
    let unlimited = |row| Row { at_limit: None, ..row };
    vec![
        row("a submission", |rig| (request(clear(rig, &rig.buffer(4, COPY))), Obstacle::Gpu)),
        aborted(row("a map", |rig| {
            let buffer = busy(rig, 4, READBACK);
            (request(buffer.map_async(MapMode::Read, ..).unwrap()), Obstacle::GpuWith(buffer))
        })),
        row("a read that is submitted", |rig| {
            let mut encoder = rig.device.create_command_encoder();
            let read = encoder.read_buffer::<u8>(&rig.buffer(4, COPY), ..).unwrap();
            rig.queue.submit([encoder.finish().unwrap()]).unwrap();
            (request(read), Obstacle::Gpu)
        }),
        aborted(row("a read that is not submitted", |rig| {
            let mut encoder = rig.device.create_command_encoder();
            let read = encoder.read_buffer::<u8>(&rig.buffer(4, COPY), ..).unwrap();
            (request(read), Obstacle::Idle(Box::new(encoder)))
        })),
        row("a load that the GPU is copying", |rig| {
            let load =
                load_pattern(&rig.device.create_loader(&small_cap_loader()).unwrap(), 1, KIB);
            until(|| rig.emulator().held() > 0);
            (request(load), Obstacle::Gpu)
        }),
        row("a load whose source is blocked", |rig| {
            let loader = rig.device.create_loader(&small_cap_loader()).unwrap();
            let (load, resume) = load_and_pause(&loader, 4, KIB);
            (request(load), Obstacle::RunningCall(Box::new((resume, loader))))
        }),
        row("a load behind a blocked source", |rig| {
            let loader = rig.device.create_loader(&small_cap_loader()).unwrap();
            let (first, resume) = load_and_pause(&loader, 4, KIB);
            let load = load_pattern(&loader, 1, KIB);
            (request(load), Obstacle::RunningCall(Box::new((resume, first))))
        }),
        row("wait_idle", |rig| {
            busy(rig, 4, COPY);
            (call(rig, Device::wait_idle), Obstacle::Gpu)
        }),
        row("read_buffer through staging", |rig| {
            let buffer = rig.buffer(4, COPY);
            (call(rig, move |it, _| it.queue().read_buffer::<u8>(&buffer, ..)), Obstacle::Gpu)
        }),
        unified(row("read_buffer in place", |rig| {
            let buffer = busy(rig, 4, COPY);
            (call(rig, move |it, _| it.queue().read_buffer::<u8>(&buffer, ..)), Obstacle::Gpu)
        })),
        row("read_texture", |rig| {
            let texture = rig.device.create_texture(&rgba(4, 4)).unwrap();
            (call(rig, move |it, _| read_whole(&it.queue(), &texture)), Obstacle::Gpu)
        }),
        row("a write at the staging cap", |rig| {
            let (buffer, data) = (rig.buffer(2 * CAP, COPY), zeros(2 * CAP));
            (call(rig, move |it, _| it.queue().write_buffer(&buffer, 0, &data)), Obstacle::Gpu)
        }),
        Row {
            at_limit: Some(OutOfMemory),
            ..row("create_buffer, for a dropped buffer's memory", |rig| {
                let size = busy(rig, 20 * MIB, COPY).size();
                let descriptor = BufferDescriptor::new(size, COPY);
                (call(rig, move |it, _| it.create_buffer(&descriptor)), Obstacle::Gpu)
            })
        },
        row("a staging ring at its cap", |rig| {
            let (buffer, mut ring) = (rig.buffer(64, COPY), StagingRing::new(&rig.device, 64, 64));
            let mut encoder = rig.device.create_command_encoder();
            ring.write::<u8>(&mut encoder, &buffer, ..).unwrap();
            ring.submit([encoder.finish().unwrap()]).unwrap();
            let write = move |it: &Device, _| {
                ring.write::<u8>(&mut it.create_command_encoder(), &buffer, ..).map(drop)
            };
            (call(rig, write), Obstacle::Gpu)
        }),
        row("a push, for a frame that is submitted", |rig| {
            let (push, commands) = push_to_full_ring(rig);
            rig.queue.submit([commands]).unwrap();
            (push, Obstacle::Gpu)
        }),
        row("a push, for a frame that is not submitted", |rig| {
            let (push, commands) = push_to_full_ring(rig);
            (push, Obstacle::Idle(Box::new(commands)))
        }),
        unified(row("a submit, for another thread's copy", |rig| {
            let (buffer, copy) = being_filled(rig, COPY);
            let commands = clearing(rig, &buffer);
            (call(rig, |it, _| it.queue().submit([commands])), copy)
        })),
        unified(row("map_async, for another thread's copy", |rig| {
            let (buffer, copy) = being_filled(rig, READBACK);
            (call(rig, move |_, _| buffer.map_async(MapMode::Read, ..)), copy)
        })),
        unlimited(row("a submit, for the queue's lock", |rig| {
            (call(rig, |it, _| it.queue().submit([])), queue_lock(rig))
        })),
        unlimited(row("submit_raw, for the queue's lock", |rig| {
            let submit = |it: &Device, _| it.queue().submit_raw(it.create_command_encoder(), drop);
            (call(rig, submit), queue_lock(rig))
        })),
        row("wait_idle, for the queue's lock", |rig| {
            (call(rig, Device::wait_idle), queue_lock(rig))
        }),
    ]
}

/// A waiter that is waiting on a thread of its own.
struct Waiting(mpsc::Receiver<Outcome>);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Style {
    Block,
    Await,
}

impl Waiter {
    fn start(self, style: Style, limit: Duration) -> Waiting {
        let (report, outcome) = mpsc::channel();
        thread::spawn(move || match self {
            Self::Call(call) => report.send(call(limit).map_err(|error| error.kind())),
            Self::Request(mut request) => {
                let outcome = match style {
                    Style::Block => request.wait(limit),
                    Style::Await => pollster::block_on(std::future::poll_fn(|it| request.poll(it))),
                };
                let (outcome, asked) = (outcome.map_err(|it| it.kind()), request.is_ready());
                match outcome {
                    Err(Timeout) => assert_eq!(asked, Ok(false)),
                    Err(kind) => assert_eq!(asked.map_err(|it| it.kind()), Err(kind)),
                    Ok(()) => assert_ne!(asked, Ok(false)),
                }
                // A load's drop can wait for its source, so the report goes first.
                report.send(outcome)
            }
        });
        Waiting(outcome)
    }
}

impl Waiting {
    /// `None` if it never ends.
    fn outcome(&self) -> Option<Outcome> {
        self.0.recv_timeout(Duration::from_secs(20)).ok()
    }
}

/// Runs `end` on each row, with each style of waiting that the row has. `end` says whether the
/// outcome was right, and if not, what it was.
fn for_each_row(limit: Duration, end: impl Fn(&Row, &Rig, Obstacle, &Waiting) -> Option<String>) {
    let _watchdog = watchdog();
    let mut wrong = Vec::new();
    for (row, style) in rows().iter().flat_map(|row| [(row, Style::Block), (row, Style::Await)]) {
        let options = small_cap().spill(false).stall_timeout(limit).read_timeout(limit);
        let gpu = if row.gpu == "nvidia" { with_video_memory(32 * MIB) } else { layout(row.gpu) };
        let rig = Rig::with(gpu, options);
        rig.hold();
        let (waiter, obstacle) = (row.start)(&rig);
        if style == Style::Await && (limit != FOREVER || matches!(waiter, Waiter::Call(_))) {
            rig.resume();
            drop((obstacle, waiter));
        } else {
            let waiting = waiter.start(style, limit);
            if limit == FOREVER {
                assert!(waiting.0.recv_timeout(BRIEF).is_err(), "{} did not wait", row.name);
            }
            let seen = end(row, &rig, obstacle, &waiting);
            wrong.extend(seen.map(|seen| format!("{}, {style:?}: {seen}", row.name)));
            rig.resume();
            // The sender goes when the thread has dropped all that it had.
            while waiting.outcome().is_some() {}
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

fn unless_among(expected: &[Outcome], seen: Option<Outcome>) -> Option<String> {
    let is_right = seen.is_some_and(|seen| expected.contains(&seen));
    (!is_right).then(|| format!("{seen:?}, and not one of {expected:?}"))
}

#[test]
fn a_lost_device_ends_every_wait() {
    for_each_row(FOREVER, |_, rig, _obstacle, waiting| {
        rig.emulator().lose_device();
        unless_among(&[Err(DeviceLost)], waiting.outcome())
    });
}

#[test]
fn closing_the_device_ends_every_wait() {
    for_each_row(FOREVER, |_, rig, obstacle, waiting| {
        let close = || rig.device.clone().close().unwrap();
        let expected: &[Outcome] = match obstacle {
            Obstacle::Idle(_) => &[Err(DeviceLost)],
            // `close` lets the work finish, so the waiter may see that first.
            _ => &[Err(DeviceLost), Err(Aborted), Ok(())],
        };
        let _kept = Some(obstacle).filter(|it| !matches!(it, Obstacle::RunningCall(_)));
        thread::scope(|scope| {
            scope.spawn(|| rig.resume());
            close();
        });
        unless_among(expected, waiting.outcome())
    });
}

#[test]
fn its_limit_ends_every_wait_that_has_one() {
    for_each_row(BRIEF, |row, rig, obstacle, waiting| {
        let Some(kind) = row.at_limit else {
            return waiting
                .0
                .recv_timeout(4 * BRIEF)
                .ok()
                .map(|it| format!("it ended with {it:?}"));
        };
        let wrong = unless_among(&[Err(kind)], waiting.outcome());
        if let Obstacle::RunningCall(_) = obstacle {
            rig.resume();
            assert_eq!(rig.device.clone().close().map_err(|it| it.kind()), Err(Timeout));
        }
        wrong
    });
}

#[test]
fn dropping_what_it_waits_for_ends_every_wait() {
    for_each_row(FOREVER, |row, rig, obstacle, waiting| {
        drop(obstacle);
        if row.at_drop.is_ok() {
            rig.resume();
        }
        unless_among(&[row.at_drop], waiting.outcome())
    });
}

#[test]
fn a_dropped_future_lets_go_of_its_waker() {
    let _watchdog = watchdog();
    for row in rows() {
        let rig = Rig::with(layout(row.gpu), small_cap());
        rig.hold();
        let (waiter, obstacle) = (row.start)(&rig);
        let Waiter::Request(mut request) = waiter else { continue };
        let task = Arc::new(());
        let held = task.clone();
        assert!(request.poll(&Context::from_waker(&waker(move || _ = &held))).is_pending());
        assert_eq!(Arc::strong_count(&task), 2);
        // A load's drop waits for the copies that the GPU has.
        thread::scope(|scope| {
            scope.spawn(|| drop(request));
            until(|| Arc::strong_count(&task) == 1);
            rig.resume();
        });
        drop(obstacle);
    }
}

fn unsubmitted_read(rig: &Rig, encoder: &mut CommandEncoder) -> ReadRequest {
    encoder.read_buffer(&rig.buffer(4, COPY), ..).unwrap()
}

#[test]
fn a_lost_device_ends_a_future_that_is_polled_all_the_time() {
    let (_watchdog, rig) = (watchdog(), Rig::on("nvidia"));
    let mut encoder = rig.device.create_command_encoder();
    let (mut read, waker) = (unsubmitted_read(&rig, &mut encoder), waker(|| ()));
    assert!(poll_with(&mut read, &waker).is_pending());
    rig.emulator().lose_device();
    while poll_with(&mut read, &waker).is_pending() {
        thread::yield_now();
    }
    assert_eq!(read.is_ready().map_err(|it| it.kind()), Err(DeviceLost));
}

#[test]
fn a_waker_that_panics_does_not_keep_another_read_waiting() {
    let rig = Rig::real();
    for is_submitted in [true, false] {
        let mut encoder = rig.device.create_command_encoder();
        let mut reads = [(); 2].map(|()| unsubmitted_read(&rig, &mut encoder));
        let (wake, woken) = mpsc::channel();
        let wakers = [waker(|| panic!("on purpose")), waker(move || _ = wake.send(()))];
        for (read, waker) in reads.iter_mut().zip(&wakers) {
            assert!(poll_with(read, waker).is_pending());
        }
        let commands = encoder.finish().unwrap();
        let end = || drop(is_submitted.then(|| rig.queue.submit([commands])));
        assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(end)).is_err());
        assert_eq!(woken.try_recv(), Ok(()));
    }
}

#[test]
fn close_times_out_while_another_thread_has_the_queues_lock() {
    let (_watchdog, rig) = (watchdog(), Rig::any("nvidia", brief_stalls()));
    let lock = rig.queue.lock();
    let closing = call(&rig, |device, _| device.clone().close()).start(Style::Block, FOREVER);
    let outcome = closing.outcome();
    drop(lock);
    assert_eq!((outcome, closing.outcome()), (Some(Err(Timeout)), None));
    rig.device.clone().close().unwrap();
}
