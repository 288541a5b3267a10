//! What Vulkan's stage and access flags mean to the library: whether an access writes, which stages
//! a barrier must cover, and which usages a buffer needs.

use ash::vk::{
    AccessFlags2 as Flags, BufferUsageFlags as RawUsage, PipelineStageFlags as Stages,
    PipelineStageFlags2 as Stages2,
};

use crate::error::{Result, error};
use crate::resources::AccessScope;
use crate::types::Usage;

/// The accesses that are known only to read.
const READS: &[Flags] = &[
    Flags::INDIRECT_COMMAND_READ,
    Flags::INDEX_READ,
    Flags::VERTEX_ATTRIBUTE_READ,
    Flags::UNIFORM_READ,
    Flags::INPUT_ATTACHMENT_READ,
    Flags::SHADER_READ,
    Flags::SHADER_SAMPLED_READ,
    Flags::SHADER_STORAGE_READ,
    Flags::COLOR_ATTACHMENT_READ,
    Flags::TRANSFER_READ,
    Flags::MEMORY_READ,
    Flags::ACCELERATION_STRUCTURE_READ_KHR,
    Flags::SHADER_BINDING_TABLE_READ_KHR,
    Flags::CONDITIONAL_RENDERING_READ_EXT,
    Flags::DESCRIPTOR_BUFFER_READ_EXT,
    Flags::TRANSFORM_FEEDBACK_COUNTER_READ_EXT,
];

/// The accesses that need one of WebGPU's usages, each with that usage.
const IMPLIED: &[(Flags, Usage)] = &[
    (Flags::VERTEX_ATTRIBUTE_READ, Usage::VERTEX),
    (Flags::INDEX_READ, Usage::INDEX),
    (Flags::UNIFORM_READ, Usage::UNIFORM),
    (Flags::INDIRECT_COMMAND_READ, Usage::INDIRECT),
    (Flags::TRANSFER_READ, Usage::COPY_SRC),
    (Flags::TRANSFER_WRITE, Usage::COPY_DST),
];

/// A rule for the usage that some accesses need. Its fields are the accesses, the exact stages in
/// which the rule applies (`None` for any), and the usages of which a buffer must have one.
struct Rule(&'static [Flags], Option<Stages2>, &'static [RawUsage]);

const BUILD: Stages2 = Stages2::ACCELERATION_STRUCTURE_BUILD_KHR;
const STORAGE: &[RawUsage] = &[RawUsage::STORAGE_BUFFER, RawUsage::STORAGE_TEXEL_BUFFER];
const STRUCTURE: RawUsage = RawUsage::ACCELERATION_STRUCTURE_STORAGE_KHR;
const STRUCTURE_ACCESS: &[Flags] =
    &[Flags::ACCELERATION_STRUCTURE_READ_KHR, Flags::ACCELERATION_STRUCTURE_WRITE_KHR];
const BUILD_INPUT: RawUsage = RawUsage::ACCELERATION_STRUCTURE_BUILD_INPUT_READ_ONLY_KHR;
const SCRATCH: RawUsage = RawUsage::from_raw(
    RawUsage::STORAGE_BUFFER.as_raw() | RawUsage::SHADER_DEVICE_ADDRESS.as_raw(),
);

/// The rules for the accesses that are not in `IMPLIED`. For each access, the first rule that
/// matches applies. A rule with no usages is for accesses that only images have.
#[rustfmt::skip]
const RULES: &[Rule] = &[
    Rule(&[Flags::SHADER_READ], Some(BUILD), &[BUILD_INPUT]),
    Rule(&[Flags::SHADER_READ], None, &[
        RawUsage::STORAGE_BUFFER, RawUsage::STORAGE_TEXEL_BUFFER, RawUsage::UNIFORM_TEXEL_BUFFER,
        RawUsage::SHADER_BINDING_TABLE_KHR, BUILD_INPUT,
    ]),
    Rule(&[Flags::SHADER_WRITE, Flags::SHADER_STORAGE_READ, Flags::SHADER_STORAGE_WRITE], None, STORAGE),
    Rule(&[Flags::SHADER_SAMPLED_READ], None, &[RawUsage::UNIFORM_TEXEL_BUFFER]),
    Rule(STRUCTURE_ACCESS, Some(BUILD), &[STRUCTURE, SCRATCH]),
    Rule(STRUCTURE_ACCESS, Some(Stages2::ALL_COMMANDS), &[STRUCTURE, SCRATCH]),
    Rule(STRUCTURE_ACCESS, None, &[STRUCTURE]),
    Rule(&[Flags::SHADER_BINDING_TABLE_READ_KHR], None, &[RawUsage::SHADER_BINDING_TABLE_KHR]),
    Rule(&[Flags::CONDITIONAL_RENDERING_READ_EXT], None, &[RawUsage::CONDITIONAL_RENDERING_EXT]),
    Rule(&[Flags::DESCRIPTOR_BUFFER_READ_EXT], None, &[
        RawUsage::RESOURCE_DESCRIPTOR_BUFFER_EXT, RawUsage::SAMPLER_DESCRIPTOR_BUFFER_EXT,
    ]),
    Rule(&[Flags::TRANSFORM_FEEDBACK_WRITE_EXT], None, &[RawUsage::TRANSFORM_FEEDBACK_BUFFER_EXT]),
    Rule(
        &[Flags::TRANSFORM_FEEDBACK_COUNTER_READ_EXT, Flags::TRANSFORM_FEEDBACK_COUNTER_WRITE_EXT],
        None, &[RawUsage::TRANSFORM_FEEDBACK_COUNTER_BUFFER_EXT],
    ),
    Rule(&[
        Flags::INPUT_ATTACHMENT_READ, Flags::COLOR_ATTACHMENT_READ, Flags::COLOR_ATTACHMENT_WRITE,
        Flags::DEPTH_STENCIL_ATTACHMENT_READ, Flags::DEPTH_STENCIL_ATTACHMENT_WRITE,
    ], None, &[]),
];

/// The rules that a buffer must meet, as one bit for each index in `RULES`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct UsageRules(u16);

impl UsageRules {
    pub const NONE: Self = Self(0);

    /// The rules that apply to these accesses in these stages.
    pub fn of(stages: Stages2, access: Flags) -> Self {
        let bits =
            (0..u64::BITS).map(|bit| Flags::from_raw(1 << bit)).filter(|&it| access.contains(it));
        let rule_for = |flag| {
            let matches = |Rule(flags, only_in, _): &Rule| {
                flags.contains(&flag) && only_in.is_none_or(|only_in| only_in == stages)
            };
            RULES.iter().position(matches)
        };
        Self(bits.filter_map(rule_for).fold(0, |all, index| all | 1 << index))
    }

    pub const fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// Checks that a buffer with the Vulkan usage `has` meets the rules. Returns the flags of `has`
    /// that the access relies on.
    pub fn check(self, has: RawUsage) -> Result<RawUsage> {
        let mut rules = RULES.iter().enumerate().filter(|(index, _)| self.0 >> index & 1 == 1);
        rules.try_fold(RawUsage::empty(), |used, (_, Rule(flags, _, choices))| {
            let met = choices.iter().filter(|&&choice| has.contains(choice));
            match met.copied().reduce(|all, choice| all | choice) {
                Some(met) => Ok(used | met),
                None if choices.is_empty() => {
                    Err(error!(Validation, "only images have an access among {flags:?}"))
                }
                None => Err(error!(
                    Validation,
                    "an access among {flags:?} needs a usage among {choices:?}, and the buffer has \
                     {has:?}; create it with Usage::STORAGE or raw_usage"
                )),
            }
        })
    }
}

/// The WebGPU usages that a buffer needs for these accesses.
pub(super) fn implied_usage(access: Flags) -> Usage {
    IMPLIED.iter().filter(|(flag, _)| access.contains(*flag)).map(|&(_, usage)| usage).collect()
}

/// Converts `synchronization2` flags to the scope that the library tracks. Any access that is not
/// known to be a read counts as a write.
pub(super) fn scope_of(stages: Stages2, access: Flags) -> AccessScope {
    let reads = READS.iter().fold(Flags::empty(), |all, &flag| all | flag);
    // The library records Vulkan 1.0 barriers, which every device has. The low 32 stage bits mean
    // the same in both, and each higher bit becomes a 1.0 stage that covers it.
    let (mut old, mut rest) = (stages.as_raw() as u32, stages.as_raw() >> 32 << 32);
    for (new, whole) in [
        (Stages2::COPY | Stages2::RESOLVE | Stages2::BLIT | Stages2::CLEAR, Stages::TRANSFER),
        (Stages2::INDEX_INPUT | Stages2::VERTEX_ATTRIBUTE_INPUT, Stages::VERTEX_INPUT),
        (Stages2::from_raw(u64::MAX), Stages::ALL_COMMANDS),
    ] {
        if rest & new.as_raw() != 0 {
            (old, rest) = (old | whole.as_raw(), rest & !new.as_raw());
        }
    }
    AccessScope { stages: Stages::from_raw(old), writes: !reads.contains(access) }
}
