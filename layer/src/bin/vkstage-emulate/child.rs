//! Runs the program as a child process. Signals are forwarded to the child, and its exit status
//! becomes the launcher's.

use std::{
    io,
    os::unix::process::{CommandExt, ExitStatusExt},
    process::{Command, ExitCode, ExitStatus},
};

use libc::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use vkstage_layer::signals::BlockedSignals;

/// Runs the command until it ends. Termination signals are blocked here and forwarded, so that the
/// launcher survives them and can write the report.
pub fn run(mut command: Command) -> io::Result<ExitStatus> {
    // SAFETY: the default is a valid action. It is restored because the child's exit could not be
    // seen if SIGCHLD were ignored.
    unsafe { libc::signal(SIGCHLD, libc::SIG_DFL) };
    let blocked =
        BlockedSignals::new([SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2]);
    let inherited = blocked.clone();
    // SAFETY: `restore` only sets the signal mask, which is allowed after a fork.
    unsafe {
        command.pre_exec(move || {
            inherited.restore();
            Ok(())
        })
    };
    let mut child = command.spawn()?;
    loop {
        if let Some(status) = child.try_wait()? {
            // The signals stay blocked, because one that was sent to the whole process group may be
            // pending and the report has yet to be written.
            std::mem::forget((blocked, command));
            return Ok(status);
        }
        // A signal from the terminal is not forwarded, because the child has received it too.
        // SIGHUP is always forwarded.
        if let Some(signal) = blocked.wait()
            && signal.si_signo != SIGCHLD
            && (signal.si_code != libc::SI_KERNEL || signal.si_signo == SIGHUP)
        {
            // SAFETY: the child has not been reaped, so the number is still its own.
            unsafe { libc::kill(child.id() as libc::pid_t, signal.si_signo) };
        }
    }
}

/// Raises the signal that killed the child, or returns the child's exit code if it exited.
pub fn exit_like(status: ExitStatus) -> ExitCode {
    let Some(signal) = status.signal() else {
        return ExitCode::from(status.code().unwrap_or_default() as u8);
    };
    // SAFETY: the arguments are valid, and the set is initialised before use.
    unsafe {
        // Turn core dumps off, because one of this process would overwrite the program's.
        libc::prctl(libc::PR_SET_DUMPABLE, 0);
        libc::signal(signal, libc::SIG_DFL);
        libc::raise(signal);
        let mut none = std::mem::zeroed();
        libc::sigemptyset(&mut none);
        libc::pthread_sigmask(libc::SIG_SETMASK, &none, std::ptr::null_mut());
    }
    ExitCode::from(128 + signal as u8)
}
