//! This process's one emulated GPU, and when its report is written.
//!
//! A process that crashes or is killed runs no exit handler. So where there is a folder for reports,
//! its file there is kept fresh all along.

use std::{
    env, fmt, fs,
    io::{self, Write},
    path::{self, PathBuf},
    process,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, Ordering::SeqCst},
    },
    thread,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use vkstage::emulator::Emulator;

use crate::{report::Report, settings, signals::Blocked};

const SAVE_INTERVAL: Duration = Duration::from_millis(100);

/// A crash often follows a violation, so the first are saved at once. Each rewrites the whole file.
const URGENT_VIOLATIONS: u32 = 64;

struct Process {
    id: u32,
    emulator: Emulator,
    file: Option<PathBuf>,
    exited: AtomicBool,
    violations: AtomicU32,
    /// What the file holds. The lock keeps an older report from replacing a newer one.
    saved: Mutex<Option<Report>>,
}

static CURRENT: Mutex<Option<Arc<Process>>> = Mutex::new(None);

/// A forked child inherits its parent's, which is not its own to use or report.
fn own(process: &Option<Arc<Process>>) -> Option<Arc<Process>> {
    process.clone().filter(|it| it.id == process::id())
}

fn current() -> Option<Arc<Process>> {
    own(&CURRENT.lock())
}

/// The entry points of this process's GPU, which the first call starts.
pub fn entry() -> Result<ash::Entry> {
    let mut current = CURRENT.lock();
    if let Some(process) = own(&current) {
        return Ok(process.emulator.entry());
    }
    let started = Process::start()?;
    if current.replace(started.clone()).is_none() {
        // SAFETY: the library is never unloaded, so the handler stays valid.
        unsafe { libc::atexit(on_exit) };
    }
    Ok(started.emulator.entry())
}

/// Brings the file up to date. Even after the exit handler, a static's destructor may clean up.
pub fn save() {
    // The folder may be gone if this process has outlived the launcher.
    let _ = current().map(|process| process.save());
}

pub fn on_violation() {
    if current().is_some_and(|it| it.violations.fetch_add(1, SeqCst) < URGENT_VIOLATIONS) {
        save();
    }
}

extern "C" fn on_exit() {
    let Some(process) = current() else { return };
    process.exited.store(true, SeqCst);
    match process.file {
        Some(_) => save(),
        None => say(Report::of(&process.emulator, true)),
    }
}

/// Unlike `eprint!`, this cannot panic if the program has closed its standard error.
pub fn say(text: impl fmt::Display) {
    let _ = io::stderr().write_all(text.to_string().as_bytes());
}

impl Process {
    fn start() -> Result<Arc<Self>> {
        let id = process::id();
        let folder = env::var_os(settings::REPORTS).filter(|it| !it.is_empty());
        // The time sorts the files, and tells apart programs that one process runs in turn.
        let name = format!("{:020}-{id}.json", SystemTime::UNIX_EPOCH.elapsed()?.as_nanos());
        let process = Arc::new(Self {
            id,
            emulator: settings::emulator(|name| env::var_os(name))?,
            file: folder.map(path::absolute).transpose()?.map(|folder| folder.join(name)),
            exited: AtomicBool::new(false),
            violations: AtomicU32::new(0),
            saved: Mutex::new(None),
        });
        if let Some(file) = &process.file {
            process.save().with_context(|| format!("cannot write {}", file.display()))?;
            let watched = process.clone();
            // The thread inherits the mask, and so takes none of the program's signals.
            let _blocked = Blocked::all();
            thread::Builder::new().name("vkstage report".into()).spawn(move || {
                while !watched.exited.load(SeqCst) {
                    let _ = watched.save();
                    thread::sleep(SAVE_INTERVAL);
                }
            })?;
        }
        Ok(process)
    }

    fn save(&self) -> io::Result<()> {
        let Some(file) = &self.file else { return Ok(()) };
        let mut saved = self.saved.lock();
        let report = Report::of(&self.emulator, self.exited.load(SeqCst));
        if saved.as_ref() != Some(&report) {
            // A reader never meets half a file.
            let draft = file.with_extension("part");
            fs::write(&draft, serde_json::to_vec(&report)?)?;
            fs::rename(draft, file)?;
            *saved = Some(report);
        }
        Ok(())
    }
}
