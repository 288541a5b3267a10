//! Ordering threads without sleeping, and ending a test that hangs.

use std::io::Write;
use std::pin::Pin;
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use vkstage::*;

/// Aborts the program, with the test's name, unless the result is dropped within five minutes.
#[must_use]
pub fn watchdog() -> impl Drop {
    let (alive, watched) = mpsc::channel::<()>();
    let test = thread::current().name().unwrap_or_default().to_owned();
    thread::spawn(move || {
        if watched.recv_timeout(Duration::from_secs(300)) == Err(mpsc::RecvTimeoutError::Timeout) {
            // `eprintln` would be captured, and lost in the abort.
            let _ = writeln!(std::io::stderr(), "{test} hangs");
            std::process::abort();
        }
    });
    Box::new(alive)
}

/// Waits for another thread to make something true.
pub fn until(condition: impl Fn() -> bool) {
    while !condition() {
        thread::yield_now();
    }
}

pub fn waker(on_wake: impl Fn() + Send + Sync + 'static) -> Waker {
    struct Calls<F>(F);
    impl<F: Fn()> Wake for Calls<F> {
        fn wake(self: Arc<Self>) {
            self.0();
        }
    }
    Arc::new(Calls(on_wake)).into()
}

pub fn poll_with<F: Future + Unpin>(future: &mut F, waker: &Waker) -> Poll<F::Output> {
    Pin::new(future).poll(&mut Context::from_waker(waker))
}

/// A thread that has stopped in the middle of a call, which stands for a copy of any length.
pub struct ParkedThread {
    resume: mpsc::Sender<()>,
    thread: JoinHandle<Result<()>>,
}

impl ParkedThread {
    /// Returns once `call` has reached the function that it is given.
    pub fn inside(call: impl FnOnce(&dyn Fn()) -> Result<()> + Send + 'static) -> Self {
        let ((arrive, arrived), (resume, resumed)) = (mpsc::channel(), mpsc::channel());
        let thread = thread::spawn(move || {
            call(&|| {
                arrive.send(()).unwrap();
                // A failed test drops the sender, which also lets the thread go.
                let _ = resumed.recv();
            })
        });
        arrived.recv().expect("the call ended before it parked");
        Self { resume, thread }
    }

    /// Stops half way through writing `data` to the start of the buffer.
    pub fn writing(queue: &Queue, buffer: &Buffer, data: &[u8]) -> Self {
        let (queue, buffer, data) = (queue.clone(), buffer.clone(), data.to_vec());
        Self::inside(move |park| {
            queue.write_buffer_with(&buffer, ..data.len() as u64, |writer| {
                let (first, second) = data.split_at(data.len() / 2);
                writer.write(first)?;
                park();
                writer.write(second)
            })
        })
    }

    pub fn finish(self) -> Result<()> {
        drop(self.resume);
        self.thread.join().unwrap()
    }
}
