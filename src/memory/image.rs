//! Memory for textures.

use ash::vk;

use super::allocator::{Allocation, Resource};
use super::block::Class;
use super::{Memory, Purpose};
use crate::error::Result;
use crate::label::Label;
use crate::record::{Decision, Record};

#[derive(Debug)]
pub(crate) struct ImageMemory(Allocation);

impl Memory {
    /// Allocates memory for `image`, and binds it.
    ///
    /// # Safety
    /// `image` is a live image of this device, with no memory bound.
    pub unsafe fn bind_image(
        &mut self,
        image: vk::Image,
        label: &Label,
        record: &mut Record,
    ) -> Result<ImageMemory> {
        // SAFETY: the image is live, by the contract.
        let needs = unsafe { self.gpu.device.get_image_memory_requirements(image) };
        let (size, purpose) = (needs.size, Purpose::Texture);
        let name = label.get().unwrap_or(Class::Textures.block_name());
        let choices = self.allocator.layout.rank(purpose, needs.memory_type_bits);
        let (allocation, choice) =
            self.first_that_fits(&choices, size, |memory, memory_type| {
                // SAFETY: the image is unbound, by the contract, and the type is among those it
                // allows.
                let bind = |memory: &mut Self, exact| unsafe {
                    memory.allocator.bind_new(
                        Resource::Image(image),
                        needs,
                        memory_type,
                        exact,
                        name,
                    )
                };
                bind(memory, false).or_else(|error| {
                    memory.relieve(error, memory_type, size, record)?;
                    bind(memory, true)
                })
            })?;
        *self.texture_bytes_beside(&allocation) += allocation.inner.size();
        record.note(label, Decision::MemoryChosen { size, purpose, choice, packed: false });
        Ok(ImageMemory(allocation))
    }

    /// Frees the memory of an image that has been destroyed.
    pub fn free_image(&mut self, ImageMemory(allocation): ImageMemory) {
        *self.texture_bytes_beside(&allocation) -= allocation.inner.size();
        self.allocator.free(allocation);
    }

    fn texture_bytes_beside(&mut self, allocation: &Allocation) -> &mut u64 {
        let heap = self.allocator.layout.memory_type(allocation.memory_type).heap_index;
        &mut self.texture_bytes[heap as usize]
    }
}
