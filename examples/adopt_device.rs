//! A plain ash program lends its device to vkstage, and has it to itself again afterwards.
//!
//!     cargo run --example adopt_device --features spirv

mod support;

use anyhow::{Context, Result, ensure};
use ash::vk;
use support::{ComputePipeline, Owned, STORAGE, spirv};
use vkstage::{Access, BufferDescriptor, Device, Options, RawDevice, Requirements, Usage};

fn main() -> Result<()> {
    let options = Options::default();
    let engine = Engine::new(Device::requirements(&options))?;
    // SAFETY: the shader has one storage buffer, and the pipeline is dropped before the engine.
    let square =
        unsafe { ComputePipeline::new(&engine.device, spirv!("square.comp"), &[STORAGE]) }?;

    let raw = RawDevice::new(
        engine.instance.clone(),
        engine.physical_device,
        engine.device.clone(),
        engine.queue,
        engine.queue_family,
    );
    // SAFETY: the engine has the requirements on, outlives `device`, and leaves the queue alone.
    let device = unsafe { Device::from_raw(raw, &options) }?;

    let numbers: Vec<u32> = (1..=10).collect();
    let squares = run(&device, &square, &numbers)?;
    println!("{} squared {numbers:?} into {squares:?}", device.info().name);
    ensure!(squares.into_iter().eq(numbers.iter().map(|n| n * n)), "those are not the squares");

    // This frees all that vkstage made, and nothing of the engine's.
    drop(device);
    engine.submit_and_wait()?;
    println!("vkstage is gone, and the engine's device still works");
    Ok(())
}

/// Runs the engine's pipeline over a buffer of vkstage's.
fn run(device: &Device, pipeline: &ComputePipeline, numbers: &[u32]) -> Result<Vec<u32>> {
    let queue = device.queue();
    let usage = Usage::STORAGE | Usage::COPY_SRC | Usage::COPY_DST;
    let buffer =
        device.create_buffer(&BufferDescriptor::new(size_of_val(numbers) as u64, usage))?;
    queue.write_buffer(&buffer, 0, numbers)?;

    let mut encoder = device.create_command_encoder();
    let raw = encoder.use_buffer(&buffer, .., Access::STORAGE_WRITE)?;
    let groups = [numbers.len().div_ceil(64) as u32, 1, 1];
    // SAFETY: the shader touches only the declared buffer, and `read_buffer` waits for it to finish
    // before the bindings are dropped.
    unsafe {
        let bindings = pipeline.layout.bindings(&[raw])?;
        encoder.record_raw(|commands| pipeline.dispatch(commands, &bindings, &[], groups))?;
        queue.submit([encoder.finish()?])?;
        Ok(queue.read_buffer(&buffer, ..)?)
    }
}

/// What any Vulkan program has already.
struct Engine {
    instance: ash::Instance,
    physical_device: vk::PhysicalDevice,
    device: ash::Device,
    queue: vk::Queue,
    queue_family: u32,
    _loader: ash::Entry,
}

impl Engine {
    fn new(needs: Requirements) -> Result<Self> {
        // SAFETY: each call gets structures that outlive it, and handles from the calls before it.
        unsafe {
            let loader = ash::Entry::load()?;
            let application = vk::ApplicationInfo::default().api_version(needs.api_version);
            let info = vk::InstanceCreateInfo::default().application_info(&application);
            let instance = loader.create_instance(&info, None)?;

            let with_compute_family = |gpu| {
                let version = instance.get_physical_device_properties(gpu).api_version;
                let families = instance.get_physical_device_queue_family_properties(gpu);
                let family = families
                    .iter()
                    .position(|f| f.queue_flags.contains(vk::QueueFlags::COMPUTE))?;
                (version >= needs.api_version).then_some((gpu, family as u32))
            };
            let mut gpus = instance.enumerate_physical_devices()?.into_iter();
            let (physical_device, queue_family) =
                gpus.find_map(with_compute_family).context("no suitable Vulkan device")?;

            let queues = [vk::DeviceQueueCreateInfo::default()
                .queue_family_index(queue_family)
                .queue_priorities(&[1.0])];
            // The engine's own extensions and features would go here, in any structures.
            let info = vk::DeviceCreateInfo::default().queue_create_infos(&queues);
            let device = needs.create_device(&instance, physical_device, &info, None)?;
            let queue = device.get_device_queue(queue_family, 0);
            Ok(Self { instance, physical_device, device, queue, queue_family, _loader: loader })
        }
    }

    fn submit_and_wait(&self) -> Result<()> {
        let device = &self.device;
        // SAFETY: nothing else is using the queue, and the fence lives until it is signalled.
        unsafe {
            let fence = Owned::new(device, device.create_fence(&Default::default(), None)?);
            device.queue_submit(self.queue, &[vk::SubmitInfo::default()], *fence)?;
            Ok(device.wait_for_fences(&[*fence], true, u64::MAX)?)
        }
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        // SAFETY: everything that was made from these is gone, and its work has finished.
        unsafe {
            self.device.destroy_device(None);
            self.instance.destroy_instance(None);
        }
    }
}
