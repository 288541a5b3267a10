//! Blocks signals on a thread, and catches signals that the program does not handle.

use std::{mem, ptr};

use libc::{c_int, sigset_t};

/// Has `handler` run at the signal's first delivery, unless the program has an action of its own.
///
/// # Safety
/// `handler` is async-signal-safe, and its code stays loaded.
pub(crate) unsafe fn catch_once_if_unhandled(signal: c_int, handler: extern "C" fn(c_int)) {
    // SAFETY: a `sigaction` is plain data, which the first call fills. The caller guarantees that
    // the handler is safe.
    unsafe {
        let mut action = mem::zeroed();
        libc::sigaction(signal, ptr::null(), &mut action);
        if action.sa_sigaction == libc::SIG_DFL {
            (action.sa_sigaction, action.sa_flags) = (handler as usize, libc::SA_RESETHAND);
            libc::sigaction(signal, &action, ptr::null_mut());
        }
    }
}

/// A guard that blocks a set of signals on this thread until it is dropped.
#[derive(Clone)]
pub struct BlockedSignals {
    signals: sigset_t,
    before: sigset_t,
}

impl BlockedSignals {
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

    /// Restores this thread's earlier signal mask. It is safe to call between a fork and an exec.
    pub fn restore(&self) {
        // SAFETY: the set is initialised.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &self.before, ptr::null_mut()) };
    }
}

impl Drop for BlockedSignals {
    fn drop(&mut self) {
        self.restore();
    }
}
