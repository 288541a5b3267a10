//! The batches of a `vkQueueSubmit` or `vkQueueSubmit2` call, both borrowed from the program and as
//! owned copies that can be submitted later.

use std::{iter, slice};

use ash::vk::{self, Handle};
use smallvec::SmallVec;

use crate::emulator::{
    device::EmulatedDevice,
    object_table::ObjectId,
    raw::{array, chain, find},
};

/// The batches of a submit call, whose pointers are valid for `'a`.
#[derive(Clone, Copy)]
pub struct Batches<'a>(SubmitInfoSlice<'a>);

#[derive(Clone, Copy)]
enum SubmitInfoSlice<'a> {
    V1(&'a [vk::SubmitInfo<'a>]),
    V2(&'a [vk::SubmitInfo2<'a>]),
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
    pub unsafe fn v1(infos: &'a [vk::SubmitInfo<'a>]) -> Self {
        Self(SubmitInfoSlice::V1(infos))
    }

    /// # Safety
    /// The pointers in `infos` are valid for `'a`.
    pub unsafe fn v2(infos: &'a [vk::SubmitInfo2<'a>]) -> Self {
        Self(SubmitInfoSlice::V2(infos))
    }

    /// # Safety
    /// As for `vkQueueSubmit`.
    pub unsafe fn send(
        self,
        device: &EmulatedDevice,
        queue: vk::Queue,
        fence: vk::Fence,
    ) -> vk::Result {
        // SAFETY: the caller's promise.
        unsafe {
            match self.0 {
                SubmitInfoSlice::V1(it) => {
                    (device.real.queue_submit)(queue, it.len() as u32, it.as_ptr(), fence)
                }
                SubmitInfoSlice::V2(it) => {
                    (device.real.queue_submit2)(queue, it.len() as u32, it.as_ptr(), fence)
                }
            }
        }
    }

    /// Visits the waits and signals in the order in which they happen.
    pub fn for_each_semaphore(self, mut visit: impl FnMut(SemaphoreOp)) {
        match self.0 {
            SubmitInfoSlice::V1(infos) => {
                for info in infos {
                    // SAFETY: the pointers are valid for `'a`.
                    let parts = unsafe { SubmitInfoArrays::of(info) };
                    for (&semaphore, &value) in parts.waits.iter().zip(padded(parts.wait_values)) {
                        visit(SemaphoreOp::Wait(semaphore, value));
                    }
                    for (&semaphore, &value) in
                        parts.signals.iter().zip(padded(parts.signal_values))
                    {
                        visit(SemaphoreOp::Signal(semaphore, value));
                    }
                }
            }
            SubmitInfoSlice::V2(infos) => {
                for info in infos {
                    // SAFETY: the pointers are valid for `'a`.
                    let (waits, _, signals) = unsafe { submit_info2_arrays(info) };
                    waits.iter().for_each(|it| visit(SemaphoreOp::Wait(it.semaphore, it.value)));
                    signals
                        .iter()
                        .for_each(|it| visit(SemaphoreOp::Signal(it.semaphore, it.value)));
                }
            }
        }
    }

    pub fn for_each_command_buffer(self, mut visit: impl FnMut(vk::CommandBuffer)) {
        // SAFETY: the pointers are valid for `'a`.
        unsafe {
            match self.0 {
                SubmitInfoSlice::V1(infos) => {
                    infos
                        .iter()
                        .flat_map(|it| SubmitInfoArrays::of(it).commands)
                        .for_each(|&it| visit(it));
                }
                SubmitInfoSlice::V2(infos) => {
                    infos
                        .iter()
                        .flat_map(|it| submit_info2_arrays(it).1)
                        .for_each(|it| visit(it.command_buffer));
                }
            }
        }
    }

    /// Whether `test` accepts the semaphore and value of every wait. A wait that an earlier batch
    /// of the same call satisfies is not tested.
    pub fn all_waits(self, mut test: impl FnMut(vk::Semaphore, u64) -> bool) -> bool {
        let (mut all, mut signals) = (true, SmallVec::<[_; 16]>::new());
        self.for_each_semaphore(|operation| match operation {
            SemaphoreOp::Signal(semaphore, value) => signals.push((semaphore, value)),
            SemaphoreOp::Wait(semaphore, value) => {
                let is_satisfied = signals.iter().any(|&(it, to)| it == semaphore && to >= value);
                all &= is_satisfied || test(semaphore, value);
            }
        });
        all
    }

    /// The type of the first `pNext` structure that [`copy_batches`](Self::copy_batches) would
    /// drop.
    pub fn unknown_extension(self) -> Option<vk::StructureType> {
        let known = vk::StructureType::TIMELINE_SEMAPHORE_SUBMIT_INFO;
        let unknown = |next| {
            // SAFETY: the chains are valid for `'a`.
            unsafe { chain(next) }.map(|(tag, _)| tag).find(|&tag| tag != known)
        };
        match self.0 {
            SubmitInfoSlice::V1(infos) => infos.iter().find_map(|info| unknown(info.p_next)),
            SubmitInfoSlice::V2(infos) => infos.iter().find_map(|info| unknown(info.p_next)),
        }
    }

    /// Makes an owned copy of each batch. A call with no batches gives one empty batch, to carry
    /// its fence.
    pub fn copy_batches(self, fence: vk::Fence) -> impl Iterator<Item = OwnedBatch> {
        let count = match self.0 {
            SubmitInfoSlice::V1(infos) => infos.len(),
            SubmitInfoSlice::V2(infos) => infos.len(),
        };
        (0..count.max(1)).map(move |index| {
            // SAFETY: the pointers are valid for `'a`.
            let form = unsafe {
                match self.0 {
                    _ if count == 0 => OwnedInfo::V1(OwnedSubmitInfo::default()),
                    SubmitInfoSlice::V1(infos) => {
                        OwnedInfo::V1(SubmitInfoArrays::of(&infos[index]).copy_arrays())
                    }
                    SubmitInfoSlice::V2(infos) => {
                        OwnedInfo::V2(OwnedSubmitInfo2::of(&infos[index]))
                    }
                }
            };
            let ends_call = index + 1 >= count;
            OwnedBatch { form, ends_call, fence: if ends_call { fence } else { vk::Fence::null() } }
        })
    }
}

/// Pads timeline values with zeros, because a submit need not give values for binary semaphores.
fn padded(values: &[u64]) -> impl Iterator<Item = &u64> {
    values.iter().chain(iter::repeat(&0))
}

/// The arrays of a `VkSubmitInfo`. The values are empty if it has no timeline structure.
struct SubmitInfoArrays<'a> {
    waits: &'a [vk::Semaphore],
    wait_values: &'a [u64],
    wait_stages: &'a [vk::PipelineStageFlags],
    commands: &'a [vk::CommandBuffer],
    signals: &'a [vk::Semaphore],
    signal_values: &'a [u64],
}

impl<'a> SubmitInfoArrays<'a> {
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

    fn copy_arrays(&self) -> OwnedSubmitInfo {
        OwnedSubmitInfo {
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
unsafe fn submit_info2_arrays<'a>(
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

/// A vector with inline storage, so that copying an ordinary batch does not allocate.
type InlineVec<T> = SmallVec<[T; 4]>;

/// An owned copy of a `VkSubmitInfo` and its timeline values.
#[derive(Default)]
struct OwnedSubmitInfo {
    waits: InlineVec<vk::Semaphore>,
    wait_values: InlineVec<u64>,
    wait_stages: InlineVec<vk::PipelineStageFlags>,
    commands: InlineVec<vk::CommandBuffer>,
    signals: InlineVec<vk::Semaphore>,
    signal_values: InlineVec<u64>,
}

impl OwnedSubmitInfo {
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

/// An owned copy of a `VkSubmitInfo2`.
struct OwnedSubmitInfo2 {
    flags: vk::SubmitFlags,
    waits: InlineVec<vk::SemaphoreSubmitInfo<'static>>,
    commands: InlineVec<vk::CommandBufferSubmitInfo<'static>>,
    signals: InlineVec<vk::SemaphoreSubmitInfo<'static>>,
}

impl OwnedSubmitInfo2 {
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
        let (waits, commands, signals) = unsafe { submit_info2_arrays(info) };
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

#[allow(clippy::large_enum_variant, reason = "a box would allocate in every frame")]
enum OwnedInfo {
    V1(OwnedSubmitInfo),
    V2(OwnedSubmitInfo2),
}

/// One batch that owns its arrays.
pub struct OwnedBatch {
    form: OwnedInfo,
    /// Whether this is the last batch of its submit call. Only the last batch has the call's fence.
    pub ends_call: bool,
    pub fence: vk::Fence,
}

impl OwnedBatch {
    pub fn with_borrowed<R>(&self, visit: impl FnOnce(Batches) -> R) -> R {
        match &self.form {
            OwnedInfo::V1(it) => {
                visit(Batches(SubmitInfoSlice::V1(slice::from_ref(&it.info(&mut it.timeline())))))
            }
            OwnedInfo::V2(it) => visit(Batches(SubmitInfoSlice::V2(&[it.info()]))),
        }
    }

    pub fn signals(&self, semaphore: vk::Semaphore) -> bool {
        match &self.form {
            OwnedInfo::V1(it) => it.signals.contains(&semaphore),
            OwnedInfo::V2(it) => it.signals.iter().any(|it| it.semaphore == semaphore),
        }
    }

    /// The semaphores, command buffers and fence that the batch names.
    pub fn objects(&self, device: &EmulatedDevice) -> SmallVec<[ObjectId; 16]> {
        let mut objects = SmallVec::new();
        self.with_borrowed(|batch| {
            batch.for_each_semaphore(|(SemaphoreOp::Wait(it, _) | SemaphoreOp::Signal(it, _))| {
                objects.push(device.id(it));
            });
            batch.for_each_command_buffer(|it| objects.push(device.id(it)));
        });
        objects.extend((!self.fence.is_null()).then(|| device.id(self.fence)));
        objects
    }
}
