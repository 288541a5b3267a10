//! `vkstage check`: whether every byte arrives on a device, and what each path costs there.

mod bytes;
mod conformance;
mod loads;
mod measure;
mod paths;
mod report;
mod stress;
mod watchdog;

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use vkstage::DeviceInfo;

use crate::case::Case;
use crate::driver::Driver;
use crate::families::{self, Family};
use crate::gpu::Gpu;
use measure::Measurement;
use watchdog::{PartResults, Watchdog, progress};

/// The default time limit for one step, in seconds.
pub const DEFAULT_TIMEOUT: u64 = 30;

/// The settings of one `vkstage check` run.
#[derive(Clone, Copy)]
pub struct Check {
    pub seed: u64,
    /// How long one step may take before it counts as a hang.
    pub timeout: Duration,
    pub validate: bool,
}

/// The GPU that is being checked, with the facts about it that the report prints.
struct DeviceUnderTest {
    gpu: Gpu,
    info: DeviceInfo,
    driver: Driver,
    families: Vec<Family>,
}

/// The results for one GPU. Each of the three parts opens its own devices, so that the others still
/// run if one fails.
struct GpuResults {
    tested: DeviceUnderTest,
    conformance: PartResults<()>,
    stress: PartResults<()>,
    paths: PartResults<Measurement>,
}

impl Check {
    /// Prints the report, and returns whether everything passed.
    pub fn run(self, gpus: &[Gpu], as_json: bool, out: &mut impl Write) -> Result<bool> {
        let devices = gpus.iter().map(|gpu| self.identify(gpu)).collect::<Result<Vec<_>>>()?;
        let cases = conformance::cases()?.into();
        let checked = Vec::from_iter(devices.into_iter().map(|it| self.run_parts(it, &cases)));
        match as_json {
            true => writeln!(out, "{}", report::json(self, &checked))?,
            false => report::print(out, self, &checked)?,
        }
        Ok(checked.iter().all(GpuResults::passed))
    }

    fn identify(self, gpu: &Gpu) -> Result<DeviceUnderTest> {
        // Loading a driver can take far longer than any step.
        let timeout = self.timeout.max(Duration::from_secs(DEFAULT_TIMEOUT));
        let mut opened =
            Watchdog { name: "device", total: 1, timeout }.run(gpu, move |gpu, log| {
                gpu.check_textures()?;
                let open = gpu.open(self.validate)?;
                let (info, driver) = (open.device.info().clone(), Driver::of(&open.device));
                let families = families::of(&open.device);
                log.passed(DeviceUnderTest { gpu: gpu.clone(), info, driver, families });
                Ok(())
            });
        let failure = || anyhow!("GPU {:?}: {}", gpu.name, opened.failures.join("; "));
        opened.passes.pop().ok_or_else(failure)
    }

    fn run_parts(self, tested: DeviceUnderTest, cases: &Arc<[Case]>) -> GpuResults {
        // The device is named at once, because there will be no report if the driver crashes.
        progress(format_args!("checking {}, on {}", tested.info.name, tested.driver));
        let (gpu, cases) = (&tested.gpu, cases.clone());
        let watchdog = |name, total| Watchdog { name, total, timeout: self.timeout };
        GpuResults {
            conformance: watchdog("conformance", cases.len())
                .run(gpu, move |gpu, log| conformance::run(self, &cases, gpu, log)),
            stress: watchdog("stress", stress::STEPS)
                .run(gpu, move |gpu, log| stress::run(self, gpu, log)),
            paths: watchdog("paths", paths::ALL.len())
                .run(gpu, move |gpu, log| measure::run(self, gpu, log)),
            tested,
        }
    }
}

impl GpuResults {
    fn passed(&self) -> bool {
        self.conformance.passed() && self.stress.passed() && self.paths.passed()
    }
}
