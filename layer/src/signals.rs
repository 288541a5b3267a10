//! Holds signals back from a thread.

use std::{mem, ptr};

use libc::{c_int, sigset_t};

/// The signals stay blocked on this thread until it is dropped.
#[derive(Clone)]
pub struct Blocked {
    signals: sigset_t,
    before: sigset_t,
}

impl Blocked {
    pub fn all() -> Self {
        Self::new(1..=libc::SIGRTMAX())
    }

    pub fn new(numbers: impl IntoIterator<Item = c_int>) -> Self {
        // SAFETY: a set is plain bits, and is emptied before use. A bad number is only refused.
        unsafe {
            let (mut signals, mut before) = (mem::zeroed(), mem::zeroed());
            libc::sigemptyset(&mut signals);
            for number in numbers {
                libc::sigaddset(&mut signals, number);
            }
            libc::pthread_sigmask(libc::SIG_BLOCK, &signals, &mut before);
            Self { signals, before }
        }
    }

    /// Waits for one of the signals. `None` if the wait was interrupted.
    pub fn wait(&self) -> Option<libc::siginfo_t> {
        // SAFETY: the set is initialised, and `info` is plain data for the call to fill.
        unsafe {
            let mut info = mem::zeroed();
            (libc::sigwaitinfo(&self.signals, &mut info) > 0).then_some(info)
        }
    }

    /// Gives this thread the mask from before. It is safe between a fork and an exec.
    pub fn restore(&self) {
        // SAFETY: the set is initialised.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &self.before, ptr::null_mut()) };
    }
}

impl Drop for Blocked {
    fn drop(&mut self) {
        self.restore();
    }
}
