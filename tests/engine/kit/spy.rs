//! The commands that reach the queue, in order, across all the command buffers of a submit.
//!
//! Synchronization validation may look only within one command buffer, and raw commands are always
//! in one of their own. So this is what shows that a barrier is on the right side of them.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ffi::{CStr, c_void};

use ash::vk;
use vkstage::RawDevice;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    /// Waits for these stages, and says whether it makes their writes visible to all that follows.
    Barrier(vk::PipelineStageFlags, bool),
    /// A barrier that shows writes to the CPU.
    HostBarrier,
    Copy,
    Fill,
    Dispatch,
}

/// The driver's functions, and what went through them on this thread.
struct Log {
    driver: ash::DeviceFnV1_0,
    recorded: HashMap<vk::CommandBuffer, Vec<Command>>,
    submitted: Vec<Command>,
    usages: HashMap<vk::Buffer, vk::BufferUsageFlags>,
}

thread_local!(static LOG: RefCell<Option<Log>> = const { RefCell::new(None) });

pub struct Spy(());

impl Spy {
    /// Changes `raw` so that calls on it pass through the spy. Only this thread may make them.
    pub fn on(raw: &mut RawDevice) -> Self {
        let driver = raw.device.fp_v1_0().clone();
        LOG.set(Some(Log {
            driver,
            recorded: HashMap::new(),
            submitted: Vec::new(),
            usages: HashMap::new(),
        }));
        let handle = raw.device.handle();
        let load = |name: &CStr| match name.to_bytes() {
            b"vkCmdPipelineBarrier" => barrier as *const c_void,
            b"vkCmdCopyBuffer" => copy as *const c_void,
            b"vkCmdFillBuffer" => fill as *const c_void,
            b"vkCmdDispatch" => dispatch as *const c_void,
            b"vkCreateBuffer" => create_buffer as *const c_void,
            b"vkQueueSubmit" => submit as *const c_void,
            // SAFETY: the device is of this instance.
            _ => unsafe { raw.instance.get_device_proc_addr(handle, name.as_ptr()) }
                .map_or(std::ptr::null(), |function| function as *const c_void),
        };
        // SAFETY: each function has its name's signature, and passes the call on.
        raw.device = unsafe { ash::Device::load_with(load, handle) };
        Self(())
    }

    /// What a buffer was asked to be. The driver is spared the flags of extensions.
    pub fn usage_of(&self, buffer: vk::Buffer) -> vk::BufferUsageFlags {
        with_log(|log| log.usages[&buffer])
    }

    /// The commands that were submitted since the last call.
    pub fn take(&self) -> Vec<Command> {
        with_log(|log| std::mem::take(&mut log.submitted))
    }
}

fn with_log<R>(work: impl FnOnce(&mut Log) -> R) -> R {
    LOG.with_borrow_mut(|log| work(log.as_mut().expect("the spy is of another thread")))
}

fn note(commands: vk::CommandBuffer, command: Command) -> ash::DeviceFnV1_0 {
    with_log(|log| {
        log.recorded.entry(commands).or_default().push(command);
        log.driver.clone()
    })
}

/// Defines a stand-in for a command, which notes it and passes it on.
macro_rules! noted {
    ($name:ident, $driver:ident($($argument:ident: $type:ty),* $(,)?) => $command:expr) => {
        unsafe extern "system" fn $name(commands: vk::CommandBuffer, $($argument: $type),*) {
            // SAFETY: the arguments are those of a valid Vulkan call.
            unsafe { (note(commands, $command).$driver)(commands, $($argument),*) }
        }
    };
}

noted!(copy, cmd_copy_buffer(
    from: vk::Buffer, to: vk::Buffer, count: u32, regions: *const vk::BufferCopy,
) => Command::Copy);
noted!(fill, cmd_fill_buffer(buffer: vk::Buffer, offset: u64, size: u64, word: u32) => Command::Fill);
noted!(dispatch, cmd_dispatch(x: u32, y: u32, z: u32) => Command::Dispatch);
noted!(barrier, cmd_pipeline_barrier(
    before: vk::PipelineStageFlags, after: vk::PipelineStageFlags, flags: vk::DependencyFlags,
    memory_count: u32, memory: *const vk::MemoryBarrier<'_>,
    buffer_count: u32, buffers: *const vk::BufferMemoryBarrier<'_>,
    image_count: u32, images: *const vk::ImageMemoryBarrier<'_>,
) => describe_barrier(before, after, std::slice::from_raw_parts(memory, memory_count as usize)));

fn describe_barrier(
    before: vk::PipelineStageFlags,
    after: vk::PipelineStageFlags,
    memory: &[vk::MemoryBarrier<'_>],
) -> Command {
    use vk::{AccessFlags as Access, PipelineStageFlags as Stages};
    let shows_writes_to = |access| {
        memory.iter().any(|barrier| {
            barrier.src_access_mask.contains(Access::MEMORY_WRITE)
                && barrier.dst_access_mask.contains(access)
        })
    };
    if after.contains(Stages::HOST) && shows_writes_to(Access::HOST_READ) {
        return Command::HostBarrier;
    }
    // A barrier that holds back less than everything is shown as waiting for nothing.
    let waits_for = if after.contains(Stages::ALL_COMMANDS) { before } else { Stages::empty() };
    Command::Barrier(waits_for, shows_writes_to(Access::MEMORY_READ | Access::MEMORY_WRITE))
}

/// # Safety
/// As for `vkQueueSubmit`.
unsafe extern "system" fn submit(
    queue: vk::Queue,
    count: u32,
    infos: *const vk::SubmitInfo<'_>,
    fence: vk::Fence,
) -> vk::Result {
    // SAFETY: the arguments are those of a valid Vulkan call.
    with_log(|log| unsafe {
        for info in (0..count as usize).map(|index| &*infos.add(index)) {
            for index in 0..info.command_buffer_count as usize {
                let commands = log.recorded.remove(&*info.p_command_buffers.add(index));
                log.submitted.extend(commands.unwrap_or_default());
            }
        }
        (log.driver.queue_submit)(queue, count, infos, fence)
    })
}

/// # Safety
/// As for `vkCreateBuffer`, but the usage may have flags that the device lacks.
unsafe extern "system" fn create_buffer(
    device: vk::Device,
    info: *const vk::BufferCreateInfo<'_>,
    callbacks: *const vk::AllocationCallbacks<'_>,
    out: *mut vk::Buffer,
) -> vk::Result {
    let core = vk::BufferUsageFlags::from_raw(0x1ff) | vk::BufferUsageFlags::SHADER_DEVICE_ADDRESS;
    // SAFETY: without those flags, the arguments are those of a valid Vulkan call.
    with_log(|log| unsafe {
        let result = (log.driver.create_buffer)(
            device,
            &(*info).usage((*info).usage & core),
            callbacks,
            out,
        );
        log.usages.extend(result.result().map(|()| (*out, (*info).usage)));
        result
    })
}
