#version 450

// The indexed draw of a wave grid, whose positions wave.comp makes.

layout(local_size_x = 1) in;

layout(push_constant) uniform Grid {
    uint side;
};

// The start of a VkDrawIndexedIndirectCommand. The rest stays zero.
layout(binding = 1) writeonly buffer Arguments {
    uint index_count;
    uint instance_count;
};

void main() {
    index_count = 6 * (side - 1) * (side - 1);
    instance_count = 1;
}
