#version 450

// Squares each number in place.

layout(local_size_x = 64) in;

layout(binding = 0) buffer Numbers {
    uint numbers[];
};

void main() {
    uint index = gl_GlobalInvocationID.x;
    if (index < numbers.length()) {
        numbers[index] *= numbers[index];
    }
}
