//! Stands in for the program: signals reach it, and its end is passed on.

use std::{
    io,
    os::unix::process::{CommandExt, ExitStatusExt},
    process::{Command, ExitCode, ExitStatus},
};

use libc::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use vkstage_layer::signals::BlockedSignals;

/// Runs the command to its end, outliving the signals that end it.
pub fn run(mut command: Command) -> io::Result<ExitStatus> {
    // SAFETY: the default is a valid action. If it were ignored, the child's end would go unseen.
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
            // A signal for the whole group may be pending, and the report is still to be written.
            std::mem::forget((blocked, command));
            return Ok(status);
        }
        // A terminal sends its interrupts to the child as well.
        if let Some(signal) = blocked.wait()
            && signal.si_signo != SIGCHLD
            && (signal.si_code != libc::SI_KERNEL || signal.si_signo == SIGHUP)
        {
            // SAFETY: the child has not been reaped, so the number is still its own.
            unsafe { libc::kill(child.id() as libc::pid_t, signal.si_signo) };
        }
    }
}

/// Dies of the signal that killed the child, or else gives its exit code.
pub fn exit_like(status: ExitStatus) -> ExitCode {
    let Some(signal) = status.signal() else {
        return ExitCode::from(status.code().unwrap_or_default() as u8);
    };
    // SAFETY: the arguments are valid, and the set is initialised before use.
    unsafe {
        // A core of this process would replace the program's.
        libc::prctl(libc::PR_SET_DUMPABLE, 0);
        libc::signal(signal, libc::SIG_DFL);
        libc::raise(signal);
        let mut none = std::mem::zeroed();
        libc::sigemptyset(&mut none);
        libc::pthread_sigmask(libc::SIG_SETMASK, &none, std::ptr::null_mut());
    }
    ExitCode::from(128 + signal as u8)
}
