//! One call of `vkQueueSubmit` or `vkQueueSubmit2`: as the program made it, and as a copy to keep.

use ash::vk::{self, Handle};

use crate::emulator::{
    device::Device,
    raw::{array, chain, find},
};

/// The batches of a submit call, whose pointers are valid for `'a`.
#[derive(Clone, Copy)]
pub struct Batches<'a>(Form<'a>);

#[derive(Clone, Copy)]
enum Form<'a> {
    Original(&'a [vk::SubmitInfo<'a>]),
    Two(&'a [vk::SubmitInfo2<'a>]),
}

/// What a batch does to a semaphore. The value of a binary semaphore means nothing.
#[derive(Clone, Copy)]
pub enum SemaphoreOp {
    Wait(vk::Semaphore, u64),
    Signal(vk::Semaphore, u64),
}

impl<'a> Batches<'a> {
    /// # Safety
    /// The pointers in `infos` are valid for `'a`.
    pub unsafe fn original(infos: &'a [vk::SubmitInfo<'a>]) -> Self {
        Self(Form::Original(infos))
    }

    /// # Safety
    /// The pointers in `infos` are valid for `'a`.
    pub unsafe fn two(infos: &'a [vk::SubmitInfo2<'a>]) -> Self {
        Self(Form::Two(infos))
    }

    /// # Safety
    /// As for `vkQueueSubmit`.
    pub unsafe fn send(self, device: &Device, queue: vk::Queue, fence: vk::Fence) -> vk::Result {
        // SAFETY: the caller's promise.
        unsafe {
            match self.0 {
                Form::Original(it) => {
                    (device.real.queue_submit)(queue, it.len() as u32, it.as_ptr(), fence)
                }
                Form::Two(it) => {
                    (device.real.queue_submit2)(queue, it.len() as u32, it.as_ptr(), fence)
                }
            }
        }
    }

    /// Visits the waits and signals in the order in which they happen.
    pub fn for_each_semaphore(self, mut visit: impl FnMut(SemaphoreOp)) {
        match self.0 {
            Form::Original(infos) => {
                for info in infos {
                    // SAFETY: the pointers are valid for `'a`.
                    let parts = unsafe { Parts::of(info) };
                    for (&semaphore, &value) in parts.waits.iter().zip(parts.wait_values) {
                        visit(SemaphoreOp::Wait(semaphore, value));
                    }
                    for (&semaphore, &value) in parts.signals.iter().zip(parts.signal_values) {
                        visit(SemaphoreOp::Signal(semaphore, value));
                    }
                }
            }
            Form::Two(infos) => {
                for info in infos {
                    // SAFETY: the pointers are valid for `'a`.
                    let (waits, _, signals) = unsafe { parts2(info) };
                    waits.iter().for_each(|it| visit(SemaphoreOp::Wait(it.semaphore, it.value)));
                    signals
                        .iter()
                        .for_each(|it| visit(SemaphoreOp::Signal(it.semaphore, it.value)));
                }
            }
        }
    }

    /// The first extension structure that [`keep`](Self::keep) would lose.
    pub fn unknown_extension(self) -> Option<vk::StructureType> {
        let known = vk::StructureType::TIMELINE_SEMAPHORE_SUBMIT_INFO;
        let unknown = |next| {
            // SAFETY: the chains are valid for `'a`.
            unsafe { chain(next) }.map(|(tag, _)| tag).find(|&tag| tag != known)
        };
        match self.0 {
            Form::Original(infos) => infos.iter().find_map(|info| unknown(info.p_next)),
            Form::Two(infos) => infos.iter().find_map(|info| unknown(info.p_next)),
        }
    }

    pub fn keep(self) -> KeptBatches {
        // SAFETY: the pointers are valid for `'a`.
        unsafe {
            match self.0 {
                Form::Original(infos) => {
                    KeptBatches::Original(infos.iter().map(|it| Parts::of(it).keep()).collect())
                }
                Form::Two(infos) => {
                    KeptBatches::Two(infos.iter().map(|it| Kept2::of(it)).collect())
                }
            }
        }
    }
}

/// The arrays of a `VkSubmitInfo`. The values are empty if it has no timeline structure.
struct Parts<'a> {
    waits: &'a [vk::Semaphore],
    wait_values: &'a [u64],
    wait_stages: &'a [vk::PipelineStageFlags],
    commands: &'a [vk::CommandBuffer],
    signals: &'a [vk::Semaphore],
    signal_values: &'a [u64],
}

impl<'a> Parts<'a> {
    /// # Safety
    /// The pointers in `info` are valid for `'a`.
    unsafe fn of(info: &vk::SubmitInfo<'a>) -> Self {
        // SAFETY: the caller's promise.
        unsafe {
            let timeline: vk::TimelineSemaphoreSubmitInfo =
                find(info.p_next).copied().unwrap_or_default();
            // Unlike other arrays, these may be null whatever their count.
            let values =
                |first: *const u64, count| array(first, if first.is_null() { 0 } else { count });
            Self {
                waits: array(info.p_wait_semaphores, info.wait_semaphore_count),
                wait_values: values(
                    timeline.p_wait_semaphore_values,
                    timeline.wait_semaphore_value_count,
                ),
                wait_stages: array(info.p_wait_dst_stage_mask, info.wait_semaphore_count),
                commands: array(info.p_command_buffers, info.command_buffer_count),
                signals: array(info.p_signal_semaphores, info.signal_semaphore_count),
                signal_values: values(
                    timeline.p_signal_semaphore_values,
                    timeline.signal_semaphore_value_count,
                ),
            }
        }
    }

    fn keep(&self) -> Kept {
        Kept {
            waits: self.waits.into(),
            wait_values: self.wait_values.into(),
            wait_stages: self.wait_stages.into(),
            commands: self.commands.into(),
            signals: self.signals.into(),
            signal_values: self.signal_values.into(),
        }
    }
}

type Semaphores2<'a> = &'a [vk::SemaphoreSubmitInfo<'a>];

/// The waits, command buffers and signals of a `VkSubmitInfo2`.
///
/// # Safety
/// The pointers in `info` are valid for `'a`.
unsafe fn parts2<'a>(
    info: &vk::SubmitInfo2<'a>,
) -> (Semaphores2<'a>, &'a [vk::CommandBufferSubmitInfo<'a>], Semaphores2<'a>) {
    // SAFETY: the caller's promise.
    unsafe {
        (
            array(info.p_wait_semaphore_infos, info.wait_semaphore_info_count),
            array(info.p_command_buffer_infos, info.command_buffer_info_count),
            array(info.p_signal_semaphore_infos, info.signal_semaphore_info_count),
        )
    }
}

pub struct Kept {
    waits: Vec<vk::Semaphore>,
    wait_values: Vec<u64>,
    wait_stages: Vec<vk::PipelineStageFlags>,
    commands: Vec<vk::CommandBuffer>,
    signals: Vec<vk::Semaphore>,
    signal_values: Vec<u64>,
}

impl Kept {
    fn timeline(&self) -> Option<vk::TimelineSemaphoreSubmitInfo<'_>> {
        (self.wait_values.len() + self.signal_values.len() > 0).then(|| {
            vk::TimelineSemaphoreSubmitInfo::default()
                .wait_semaphore_values(&self.wait_values)
                .signal_semaphore_values(&self.signal_values)
        })
    }

    fn info<'a>(
        &'a self,
        timeline: &'a mut Option<vk::TimelineSemaphoreSubmitInfo>,
    ) -> vk::SubmitInfo<'a> {
        let info = vk::SubmitInfo::default()
            .wait_semaphores(&self.waits)
            .wait_dst_stage_mask(&self.wait_stages)
            .command_buffers(&self.commands)
            .signal_semaphores(&self.signals);
        match timeline {
            Some(timeline) => info.push_next(timeline),
            None => info,
        }
    }
}

pub struct Kept2 {
    flags: vk::SubmitFlags,
    waits: Vec<vk::SemaphoreSubmitInfo<'static>>,
    commands: Vec<vk::CommandBufferSubmitInfo<'static>>,
    signals: Vec<vk::SemaphoreSubmitInfo<'static>>,
}

impl Kept2 {
    /// # Safety
    /// The pointers in `info` are valid.
    unsafe fn of(info: &vk::SubmitInfo2) -> Self {
        let semaphore = |it: &vk::SemaphoreSubmitInfo| {
            vk::SemaphoreSubmitInfo::default()
                .semaphore(it.semaphore)
                .value(it.value)
                .stage_mask(it.stage_mask)
                .device_index(it.device_index)
        };
        let command = |it: &vk::CommandBufferSubmitInfo| {
            vk::CommandBufferSubmitInfo::default()
                .command_buffer(it.command_buffer)
                .device_mask(it.device_mask)
        };
        // SAFETY: the caller's promise.
        let (waits, commands, signals) = unsafe { parts2(info) };
        Self {
            flags: info.flags,
            waits: waits.iter().map(semaphore).collect(),
            commands: commands.iter().map(command).collect(),
            signals: signals.iter().map(semaphore).collect(),
        }
    }

    fn info(&self) -> vk::SubmitInfo2<'_> {
        vk::SubmitInfo2::default()
            .flags(self.flags)
            .wait_semaphore_infos(&self.waits)
            .command_buffer_infos(&self.commands)
            .signal_semaphore_infos(&self.signals)
    }
}

/// [`Batches`] that own their arrays.
pub enum KeptBatches {
    Original(Vec<Kept>),
    Two(Vec<Kept2>),
}

impl KeptBatches {
    pub fn lend<R>(&self, borrower: impl FnOnce(Batches) -> R) -> R {
        match self {
            Self::Original(batches) => {
                let mut timelines: Vec<_> = batches.iter().map(Kept::timeline).collect();
                let infos: Vec<_> = batches
                    .iter()
                    .zip(&mut timelines)
                    .map(|(it, timeline)| it.info(timeline))
                    .collect();
                borrower(Batches(Form::Original(&infos)))
            }
            Self::Two(batches) => {
                let infos: Vec<_> = batches.iter().map(Kept2::info).collect();
                borrower(Batches(Form::Two(&infos)))
            }
        }
    }

    /// The semaphores and command buffers that the batches name.
    pub fn objects(&self) -> Vec<(vk::ObjectType, u64)> {
        fn erase<H: Handle>(handle: H) -> (vk::ObjectType, u64) {
            (H::TYPE, handle.as_raw())
        }
        let mut objects = Vec::new();
        match self {
            Self::Original(batches) => {
                for batch in batches {
                    objects.extend(batch.waits.iter().chain(&batch.signals).map(|&it| erase(it)));
                    objects.extend(batch.commands.iter().map(|&it| erase(it)));
                }
            }
            Self::Two(batches) => {
                for batch in batches {
                    objects.extend(
                        batch.waits.iter().chain(&batch.signals).map(|it| erase(it.semaphore)),
                    );
                    objects.extend(batch.commands.iter().map(|it| erase(it.command_buffer)));
                }
            }
        }
        objects
    }
}
