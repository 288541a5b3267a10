//! Runs a program under the layer, and reports on it. `scripts/emulate` builds and starts this.

mod child;
mod folder;

use std::{
    collections::HashMap,
    ffi::OsString,
    fs::{self, File},
    io::{self, Write},
    os::unix::process::ExitStatusExt,
    path::{self, PathBuf},
    process::{Command, ExitCode, ExitStatus},
};

use anyhow::{Context, Result, anyhow};
use clap::Parser;
use vkstage::emulator::GpuLayout;
use vkstage_layer::{print_to_stderr, report::Report, settings};

use folder::Folder;

const VIOLATED: u8 = 1;
const REFUSED: u8 = 2;
// As a shell has them.
const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;

/// Runs any Vulkan program on another GPU's memory and queues, and reports what it asked of them.
#[derive(Parser)]
#[command(bin_name = "scripts/emulate")]
struct Arguments {
    #[arg(help = format!("{}, or a layout's file", Vec::from_iter(GpuLayout::builtin_names()).join(", ")))]
    gpu: PathBuf,
    /// Sets a heap's size, as in 0=512M. It can be repeated
    #[arg(long, value_name = "INDEX=SIZE")]
    heap: Vec<String>,
    /// Leaves new memory as the driver gave it
    #[arg(long)]
    no_poison: bool,
    /// Fails each process's nth vkAllocateMemory, counting from 1
    #[arg(long, value_name = "N")]
    fail_allocation: Option<u64>,
    /// Exits with 1 if the program succeeded but there was a violation
    #[arg(long)]
    strict: bool,
    /// Gives the report as JSON
    #[arg(long)]
    json: bool,
    /// Writes the report there, and not to standard error
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// The program and its arguments
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

impl Arguments {
    /// The layer's settings as environment variables. All are set, so that none is inherited.
    fn variables(&self) -> Result<HashMap<&'static str, OsString>> {
        // A layout file's path is made absolute, because the program may change its directory.
        let is_file = GpuLayout::builtin(&self.gpu.to_string_lossy()).is_err() && self.gpu.exists();
        let gpu = if is_file { path::absolute(&self.gpu)? } else { self.gpu.clone() };
        let failing = self.fail_allocation.map(|nth| nth.to_string()).unwrap_or_default();
        Ok(HashMap::from([
            (settings::GPU, gpu.into()),
            (settings::HEAPS, self.heap.join(",").into()),
            (settings::POISON, if self.no_poison { "0" } else { "1" }.into()),
            (settings::FAIL_ALLOCATION, failing.into()),
        ]))
    }
}

fn main() -> ExitCode {
    run(&Arguments::parse()).unwrap_or_else(|error| fail(error, REFUSED))
}

fn fail(error: anyhow::Error, code: u8) -> ExitCode {
    print_to_stderr(format_args!("error: {error:#}\n"));
    ExitCode::from(code)
}

fn run(arguments: &Arguments) -> Result<ExitCode> {
    let variables = arguments.variables()?;
    // Check the settings as the layer will, so that a bad one fails before the program starts.
    settings::emulator(|name| variables.get(name).cloned())?;
    if let Some(path) = &arguments.report {
        // The file is opened to append, so that an earlier report stays until there is a new one.
        let opened = File::options().create(true).append(true).open(path);
        opened.with_context(|| format!("cannot write {}", path.display()))?;
    }
    let folder = Folder::new()?;

    let program = &arguments.command[0];
    let mut command = Command::new(program);
    command.args(&arguments.command[1..]).envs(variables).envs(folder.variables());
    let status = match child::run(command) {
        Ok(status) => status,
        Err(error) => {
            let code = if error.kind() == io::ErrorKind::NotFound { NOT_FOUND } else { CANNOT_RUN };
            return Ok(fail(anyhow!("cannot run {}: {error}", program.display()), code));
        }
    };

    let reports = folder.into_reports()?;
    let text = if arguments.json { json(status, &reports) } else { text(&reports) };
    let written = match &arguments.report {
        Some(path) => fs::write(path, text),
        None => io::stderr().write_all(text.as_bytes()),
    };
    written.context("cannot write the report")?;
    let is_violated = reports.iter().any(|report| !report.violations.is_empty());
    if arguments.strict && is_violated && status.success() {
        return Ok(ExitCode::from(VIOLATED));
    }
    Ok(child::exit_like(status))
}

fn json(status: ExitStatus, reports: &[Report]) -> String {
    let (code, signal) = (status.code(), status.signal());
    format!(
        "{}\n",
        serde_json::json!({ "exit_code": code, "signal": signal, "processes": reports })
    )
}

fn text(reports: &[Report]) -> String {
    if reports.is_empty() {
        return "vkstage: nothing was emulated. The program created no Vulkan instance, or its \
                loader found no driver or did not load the layer; VK_LOADER_DEBUG=all tells which.\n"
            .into();
    }
    reports.iter().map(Report::to_string).collect()
}
