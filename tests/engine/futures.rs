//! Futures that need no polling loop, and waits that have a limit.

use std::future::Future;
use std::pin::Pin;
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll, Wake, Waker};
use std::thread;
use std::time::Duration;

use vkstage::*;

use crate::common::*;

const BRIEFLY: Duration = Duration::from_millis(2);

/// The least that an executor can be: it polls when told to, and tells of each wake.
struct Executor {
    waker: Waker,
    wakes: mpsc::Receiver<()>,
}

struct Notify(mpsc::Sender<()>);

impl Wake for Notify {
    fn wake(self: Arc<Self>) {
        let _ = self.0.send(());
    }
}

impl Executor {
    fn new() -> Self {
        let (sender, wakes) = mpsc::channel();
        Self { waker: Arc::new(Notify(sender)).into(), wakes }
    }

    /// A new executor that has polled a future, which was not ready.
    fn waiting_for(future: &mut (impl Future<Output = Result<()>> + Unpin)) -> Self {
        let executor = Self::new();
        assert_eq!(poll(future, &executor.waker), Poll::Pending);
        executor
    }

    /// Blocks until the one wake, after which the future must be ready.
    fn finish(
        &self,
        future: &mut (impl Future<Output = Result<()>> + Unpin),
    ) -> Result<(), ErrorKind> {
        self.wakes.recv_timeout(Duration::from_secs(60)).expect("the future was never woken");
        match poll(future, &self.waker) {
            Poll::Ready(outcome) => outcome.map_err(|error| error.kind()),
            Poll::Pending => panic!("the future was woken too soon"),
        }
    }

    fn was_woken(&self) -> bool {
        self.wakes.try_recv().is_ok()
    }
}

fn poll<F: Future + Unpin>(future: &mut F, waker: &Waker) -> Poll<F::Output> {
    Pin::new(future).poll(&mut Context::from_waker(waker))
}

/// Holds the GPU, and gives it a write to a new buffer.
fn held_write(rig: &Rig, word: u32) -> (Buffer, Submission) {
    rig.hold();
    let buffer = rig.buffer(4, READBACK);
    let submission = rig.run(|encoder| encoder.write_buffer(&buffer, 0, &[word]));
    (buffer, submission)
}

#[test]
fn an_awaited_map_completes_though_nothing_polls_the_device() {
    for rig in all_gpus() {
        let (source, readback) = (rig.filled(&pattern(1, MIB), COPY), rig.buffer(MIB, READBACK));
        pollster::block_on(async {
            rig.copy(&source, &readback);
            readback.map_async(MapMode::Read, ..)?.await?;
            assert!(*readback.get_mapped_range::<u8>(..)? == pattern(1, MIB));
            rig.queue.write_buffer(&source, 0, &[1u32])?;
            rig.queue.on_submitted_work_done()?.await
        })
        .unwrap();
    }
}

#[test]
fn a_map_is_woken_once_when_its_work_finishes() {
    for rig in any_of(builtin_layouts(), Options::default()) {
        let (buffer, _) = held_write(&rig, 7);
        let mut request = buffer.map_async(MapMode::Read, ..).unwrap();
        let executor = Executor::waiting_for(&mut request);
        rig.resume();
        assert_eq!(executor.finish(&mut request), Ok(()));
        assert_eq!(*buffer.get_mapped_range::<u32>(..).unwrap(), [7]);
        assert!(!executor.was_woken());
    }
}

#[test]
fn awaiting_submitted_work_completes_the_maps_that_were_asked_for_before() {
    let rig = Rig::any("nvidia", Options::default());
    let (buffer, _) = held_write(&rig, 7);
    drop(buffer.map_async(MapMode::Read, ..).unwrap());
    let mut done = rig.queue.on_submitted_work_done().unwrap();
    let executor = Executor::waiting_for(&mut done);
    rig.resume();
    assert_eq!(executor.finish(&mut done), Ok(()));
    assert_eq!(*buffer.get_mapped_range::<u32>(..).unwrap(), [7]);
}

#[test]
fn each_executor_is_woken_for_its_own_work_whatever_order_they_came_in() {
    let rig = Rig::on("nvidia");
    let [(_a, mut first), (_b, mut second)] = [1, 2].map(|word| held_write(&rig, word));
    let mut first_again = first.clone();
    let late = Executor::waiting_for(&mut second);
    let early = [&mut first, &mut first_again].map(Executor::waiting_for);

    rig.emulator().release(1);
    assert_eq!([early[0].finish(&mut first), early[1].finish(&mut first_again)], [Ok(()); 2]);
    assert!(!late.was_woken());
    rig.emulator().release(1);
    assert_eq!(late.finish(&mut second), Ok(()));
}

#[test]
fn a_future_that_moves_to_another_executor_wakes_only_that_one() {
    let rig = Rig::any("nvidia", Options::default());
    let (_buffer, mut submission) = held_write(&rig, 1);
    let [old, new] = [(); 2].map(|()| Executor::waiting_for(&mut submission));
    rig.resume();
    thread::scope(|scope| {
        scope.spawn(move || assert_eq!(new.finish(&mut submission), Ok(())));
    });
    assert!(!old.was_woken());
}

#[test]
fn an_abort_wakes_the_future_while_the_gpu_is_still_busy() {
    let rig = Rig::any("nvidia", Options::default());
    let aborts: [fn(Buffer) -> Option<Buffer>; 3] = [
        |buffer| buffer.unmap().map(|()| buffer).ok(),
        |buffer| Some(buffer).inspect(Buffer::destroy),
        |_dropped| None,
    ];
    for abort in aborts {
        let (buffer, _) = held_write(&rig, 1);
        let mut request = buffer.map_async(MapMode::Read, ..).unwrap();
        let executor = Executor::waiting_for(&mut request);
        let _still_alive = abort(buffer);
        assert_eq!(executor.finish(&mut request), Err(ErrorKind::Aborted));
    }
}

#[test]
fn losing_the_device_wakes_every_future_with_an_error() {
    let rig = Rig::on("nvidia");
    let (buffer, mut submission) = held_write(&rig, 1);
    let mut request = buffer.map_async(MapMode::Read, ..).unwrap();
    let executors = (Executor::waiting_for(&mut submission), Executor::waiting_for(&mut request));
    rig.emulator().lose_device();
    let outcomes = [executors.0.finish(&mut submission), executors.1.finish(&mut request)];
    assert_eq!(outcomes, [Err(ErrorKind::DeviceLost); 2]);
}

#[test]
fn a_dropped_future_lets_go_of_its_waker() {
    let rig = Rig::any("nvidia", Options::default());
    let (buffer, mut submission) = held_write(&rig, 1);
    let mut request = buffer.map_async(MapMode::Read, ..).unwrap();
    let task = Arc::new(Notify(mpsc::channel().0));
    assert!(poll(&mut submission, &task.clone().into()).is_pending());
    assert!(poll(&mut request, &task.clone().into()).is_pending());
    assert_eq!(Arc::strong_count(&task), 3);
    drop((submission, request));
    assert_eq!(Arc::strong_count(&task), 1);
}

#[test]
fn a_waker_may_call_the_library_or_panic() {
    struct PanickingWaker(Queue, Buffer);

    impl Wake for PanickingWaker {
        fn wake(self: Arc<Self>) {
            self.0.write_buffer(&self.1, 0, &[9u32]).unwrap();
            self.0.submit([]).unwrap();
            panic!("the executor's bug");
        }
    }

    let rig = Rig::any("nvidia", Options::default());
    let target = rig.buffer(4, COPY);
    let [(_a, mut first), (_b, mut second)] = [1, 2].map(|word| held_write(&rig, word));
    let unruly = Arc::new(PanickingWaker(rig.queue.clone(), target.clone()));
    assert!(poll(&mut first, &unruly.into()).is_pending());
    let executor = Executor::waiting_for(&mut second);
    rig.resume();
    assert_eq!(executor.finish(&mut second), Ok(()));
    assert_eq!(rig.words(&target), [9]);
}

#[test]
fn every_blocking_wait_can_time_out_and_be_tried_again() {
    for rig in any_of(["nvidia", "mali"].map(layout), Options::default().read_timeout(BRIEFLY)) {
        let source = rig.buffer(4, COPY);
        let (buffer, submission) = held_write(&rig, 7);
        rig.run(|encoder| encoder.write_buffer(&source, 0, &[8u32]));
        let request = buffer.map_async(MapMode::Read, ..).unwrap();
        for limit in [Duration::ZERO, BRIEFLY] {
            let waits = [
                submission.wait_timeout(limit),
                request.wait_timeout(limit),
                rig.device.wait_idle(limit),
            ];
            assert_eq!(waits.map(kind), [ErrorKind::Timeout; 3]);
        }
        assert_eq!(kind(rig.queue.read_buffer::<u32>(&source, ..)), ErrorKind::Timeout);
        assert_eq!(buffer.map_state(), MapState::Pending);

        rig.resume();
        submission.wait_timeout(Duration::ZERO).unwrap();
        request.wait_timeout(Duration::ZERO).unwrap();
        assert_eq!(*buffer.get_mapped_range::<u32>(..).unwrap(), [7]);
    }
}

#[cfg(target_os = "linux")]
#[test]
fn the_waker_thread_starts_with_the_first_future_that_must_wait() {
    use std::fs;

    // Threads are counted for the whole process, so the test runs itself again, alone in one.
    if !child::in_own_process(thread::current().name().unwrap(), &[]) {
        return;
    }

    let rig = Rig::any("nvidia", Options::default());
    let buffer = rig.buffer(4, READBACK);
    let submission = rig.run(|encoder| encoder.clear_buffer(&buffer, ..));
    buffer.map_async(MapMode::Read, ..).unwrap().wait().unwrap();
    pollster::block_on(submission).unwrap();
    let is_waker = |task: std::io::Result<fs::DirEntry>| {
        fs::read_to_string(task.ok()?.path().join("comm"))
            .ok()
            .filter(|name| name.contains("vkstage waker"))
    };
    let wakers = || fs::read_dir("/proc/self/task").unwrap().filter_map(is_waker).count();
    assert_eq!(wakers(), 0);

    for word in 0..2 {
        let (_buffer, mut submission) = held_write(&rig, word);
        let executor = Executor::waiting_for(&mut submission);
        rig.resume();
        assert_eq!(executor.finish(&mut submission), Ok(()));
        assert_eq!(wakers(), 1);
    }
}
