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
        mpsc,
    },
    thread,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use vkstage::emulator::Emulator;

use crate::{
    report::Report,
    settings,
    signals::{self, BlockedSignals},
};

const SAVE_INTERVAL: Duration = Duration::from_millis(100);

/// How long a process that is ending waits for its report, which may be stuck on a lock.
const REPORT_TIMEOUT: Duration = Duration::from_secs(1);

/// A sudden end often follows a violation, so the first are saved at once. Each rewrites the whole file.
const URGENT_VIOLATIONS: u32 = 64;

/// How often a thread has saved, which a crash waits to see go up.
static SAVES: AtomicU32 = AtomicU32::new(0);

struct ProcessState {
    id: u32,
    emulator: Emulator,
    file: Option<PathBuf>,
    exited: AtomicBool,
    violations: AtomicU32,
    /// What the file holds. The lock keeps an older report from replacing a newer one.
    saved: Mutex<Option<Report>>,
}

static CURRENT: Mutex<Option<Arc<ProcessState>>> = Mutex::new(None);

/// A forked child inherits its parent's, which is not its own to use or report.
fn own(process: &Option<Arc<ProcessState>>) -> Option<Arc<ProcessState>> {
    process.clone().filter(|it| it.id == process::id())
}

fn current() -> Option<Arc<ProcessState>> {
    own(&CURRENT.lock())
}

/// The entry points of this process's GPU, which the first call starts.
pub fn entry() -> Result<ash::Entry> {
    let mut current = CURRENT.lock();
    if let Some(process) = own(&current) {
        return Ok(process.emulator.entry());
    }
    Ok(current.insert(ProcessState::start()?).emulator.entry())
}

/// Saves from a thread while an instance lives. A thread that stayed could keep the process alive.
pub fn keep_saving(is_alive: impl Fn() -> bool + Send + 'static) {
    let Some(process) = current().filter(|it| it.file.is_some()) else { return };
    spawn(move || {
        while is_alive() {
            let _ = process.save();
            SAVES.fetch_add(1, SeqCst);
            thread::sleep(SAVE_INTERVAL);
        }
    });
    for signal in [libc::SIGABRT, libc::SIGSEGV] {
        // SAFETY: it only reads an atomic and the clock, sleeps and raises, and is never unloaded.
        unsafe { signals::catch_once_if_unhandled(signal, on_crash) };
    }
}

/// With no thread to be had, the report is only less fresh.
fn spawn(work: impl FnOnce() + Send + 'static) {
    // The thread inherits the mask, and so takes none of the program's signals.
    let _blocked = BlockedSignals::all();
    let _ = thread::Builder::new().name("vkstage report".into()).spawn(work);
}

/// Brings the file up to date. Even after the exit handler, another library's may clean up.
pub fn save() {
    // The folder may be gone if this process has outlived the launcher.
    let _ = current().map(|process| process.save());
}

pub fn on_violation() {
    if current().is_some_and(|it| it.violations.fetch_add(1, SeqCst) < URGENT_VIOLATIONS) {
        save();
    }
}

// SAFETY: the section holds pointers to such functions. Unlike `atexit`, it runs them after the
// program's static destructors, which may be what destroys the device.
#[unsafe(link_section = ".fini_array")]
#[used]
static ON_EXIT: extern "C" fn() = on_exit;

extern "C" fn on_exit() {
    let Some(process) = current() else { return };
    process.exited.store(true, SeqCst);
    // A signal's handler may have called `exit` while this very thread held the emulator's locks.
    let (working, done) = mpsc::channel::<()>();
    spawn(move || {
        match process.file {
            Some(_) => save(),
            None => print_to_stderr(Report::of(&process.emulator, true)),
        }
        drop(working);
    });
    let _ = done.recv_timeout(REPORT_TIMEOUT);
}

/// A failed `assert` is how many tests end. A handler cannot save, so it lets the thread do so.
extern "C" fn on_crash(signal: libc::c_int) {
    // The first save to end may have started too early.
    let (saves, start) = (SAVES.load(SeqCst), Instant::now());
    while SAVES.load(SeqCst).wrapping_sub(saves) < 2 && start.elapsed() < REPORT_TIMEOUT {
        thread::sleep(SAVE_INTERVAL);
    }
    // SAFETY: a handler may call it. The signal's action is the default again.
    unsafe { libc::raise(signal) };
}

/// Writes to standard error. Unlike `eprint!`, this cannot panic if standard error is closed.
pub fn print_to_stderr(text: impl fmt::Display) {
    let _ = io::stderr().write_all(text.to_string().as_bytes());
}

impl ProcessState {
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
