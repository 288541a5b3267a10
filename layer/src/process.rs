//! This process's one emulated GPU, and when its report is written.
//!
//! A process that crashes or is killed runs no exit handler. So if a folder for reports is set, the
//! process keeps its report file there up to date while it runs.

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

/// How long an exiting or crashing process waits for its report to be saved. The saving thread may
/// be stuck on a lock.
const REPORT_TIMEOUT: Duration = Duration::from_secs(1);

/// How many violations are saved at once, because a crash often follows a violation. The number is
/// limited because each save rewrites the whole file.
const URGENT_VIOLATIONS: u32 = 64;

/// How many times the background threads have saved. The crash handler waits for this to rise.
static SAVES: AtomicU32 = AtomicU32::new(0);

struct ProcessState {
    id: u32,
    emulator: Emulator,
    file: Option<PathBuf>,
    exited: AtomicBool,
    violations: AtomicU32,
    /// The report that the file holds. The lock keeps an older report from replacing a newer one.
    saved: Mutex<Option<Report>>,
}

static CURRENT: Mutex<Option<Arc<ProcessState>>> = Mutex::new(None);

/// Returns the state if this process created it. A forked child inherits its parent's state, and
/// must neither use nor report it.
fn own(process: &Option<Arc<ProcessState>>) -> Option<Arc<ProcessState>> {
    process.clone().filter(|it| it.id == process::id())
}

fn current() -> Option<Arc<ProcessState>> {
    own(&CURRENT.lock())
}

/// The entry points of this process's emulator. The first call creates the emulator.
pub fn entry() -> Result<ash::Entry> {
    let mut current = CURRENT.lock();
    if let Some(process) = own(&current) {
        return Ok(process.emulator.entry());
    }
    Ok(current.insert(ProcessState::start()?).emulator.entry())
}

/// Starts a thread that saves the report regularly while `is_alive` says that the instance exists.
/// The thread then ends, because it could otherwise keep the process alive.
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
        // SAFETY: the handler only reads an atomic and the clock, sleeps and raises a signal, and
        // this library is never unloaded.
        unsafe { signals::catch_once_if_unhandled(signal, on_crash) };
    }
}

/// Starts a thread with all signals blocked. A failure to start it is ignored, since the report is
/// then only less up to date.
fn spawn(work: impl FnOnce() + Send + 'static) {
    // The thread inherits the mask, and so takes none of the program's signals.
    let _blocked = BlockedSignals::all();
    let _ = thread::Builder::new().name("vkstage report".into()).spawn(work);
}

/// Brings the report file up to date. This still works after the exit handler has run, because
/// another library's exit handler may destroy Vulkan objects later.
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
    // The report is made on another thread, with a timeout. A signal handler may have called `exit`
    // while this thread held the emulator's locks.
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

/// Handles SIGABRT and SIGSEGV, since many test programs end in a failed `assert`. A signal handler
/// cannot safely save, so this one waits for the background thread to do so.
extern "C" fn on_crash(signal: libc::c_int) {
    // Wait for two saves, because the first may have started before the crash.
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
        // The time in the name sorts the files, and tells apart programs that one process runs in
        // turn with `exec`.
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
            // Write and then rename, so that a reader never sees a partial file.
            let draft = file.with_extension("part");
            fs::write(&draft, serde_json::to_vec(&report)?)?;
            fs::rename(draft, file)?;
            *saved = Some(report);
        }
        Ok(())
    }
}
