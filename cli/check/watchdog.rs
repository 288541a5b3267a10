//! Runs one part of the check on a thread of its own, so that a hang or a panic ends in a report.

use std::fmt::Display;
use std::io::{self, Write};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::gpu::Gpu;

const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);

/// Runs one part of the check, and gives up on it if it stops making progress.
pub struct Watchdog {
    pub name: &'static str,
    /// How many items the part passes if it runs to its end.
    pub total: usize,
    /// The longest that the part may go without sending a message.
    pub timeout: Duration,
}

/// The passes and failures of one part. Each pass has a result of type `T`.
pub struct PartResults<T> {
    pub name: &'static str,
    pub total: usize,
    pub passes: Vec<T>,
    pub failures: Vec<String>,
}

/// The channel through which a part reports to its watchdog. Report a failure before dropping the
/// device, because the drop may hang.
pub struct PartLog<T>(Sender<Message<T>>);

enum Message<T> {
    Doing(String),
    Passed(T),
    Failed(String),
    Finished,
}

impl Watchdog {
    pub fn run<T: Send + 'static>(
        self,
        gpu: &Gpu,
        part: impl FnOnce(&Gpu, &PartLog<T>) -> Result<()> + Send + 'static,
    ) -> PartResults<T> {
        let Self { name, total, timeout } = self;
        let (sender, messages) = mpsc::channel();
        let (gpu, log) = (gpu.clone(), PartLog(sender));
        // The thread is never joined, because one that is stuck in the driver ends only with the
        // process.
        thread::spawn(move || {
            if let Err(error) = part(&gpu, &log) {
                log.failed(error);
            }
            log.send(Message::Finished);
        });

        let mut found = PartResults { name, total, passes: Vec::new(), failures: Vec::new() };
        let (mut doing, mut shown) = ("opening the device".to_owned(), Instant::now());
        let broke_off = loop {
            match messages.recv_timeout(timeout) {
                Ok(Message::Doing(what)) => doing = what,
                Ok(Message::Passed(pass)) => found.passes.push(pass),
                Ok(Message::Failed(why)) => found.failures.push(format!("{doing}: {why}")),
                Ok(Message::Finished) => break None,
                Err(RecvTimeoutError::Timeout) => break Some(format!("hung for {timeout:?}")),
                Err(RecvTimeoutError::Disconnected) => break Some("panicked".to_owned()),
            }
            if shown.elapsed() >= PROGRESS_INTERVAL {
                progress(format_args!("{name}: {} of {total}", found.passes.len()));
                shown = Instant::now();
            }
        };
        found.failures.extend(broke_off.map(|how| format!("{doing}: {how}")));
        progress(format_args!("{name}: {}", found.verdict()));
        found
    }
}

impl<T> PartResults<T> {
    pub fn passed(&self) -> bool {
        self.failures.is_empty() && self.passes.len() == self.total
    }

    pub fn verdict(&self) -> &'static str {
        if self.passed() { "ok" } else { "FAILED" }
    }
}

impl<T> PartLog<T> {
    /// Names the current step, to which later failures are attributed. It also resets the timeout.
    pub fn doing(&self, what: impl Display) {
        self.send(Message::Doing(what.to_string()));
    }

    pub fn passed(&self, pass: T) {
        self.send(Message::Passed(pass));
    }

    pub fn failed(&self, why: impl Display) {
        self.send(Message::Failed(format!("{why:#}")));
    }

    /// Closes a device as a step of its own, because closing can hang or reveal problems too.
    pub fn closing(&self, close: impl FnOnce() -> Vec<String>) {
        self.doing("closing the device");
        close().iter().for_each(|problem| self.failed(problem));
    }

    fn send(&self, note: Message<T>) {
        // The send fails if the watchdog has already reported this part as hung.
        let _ = self.0.send(note);
    }
}

pub fn progress(line: impl Display) {
    // The report matters more than its progress, so a closed standard error stops nothing.
    let _ = writeln!(io::stderr(), "{line}");
}
