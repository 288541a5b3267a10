#version 450
#extension GL_EXT_buffer_reference : require

// increment.comp, for buffers that are known only by their addresses.

layout(local_size_x = 1) in;

layout(buffer_reference, buffer_reference_align = 4) buffer Words {
    uint words[];
};

layout(push_constant) uniform Addresses {
    Words source;
    Words destination;
};

void main() {
    destination.words[gl_GlobalInvocationID.x] = source.words[gl_GlobalInvocationID.x] + 1;
}
