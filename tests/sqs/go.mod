module github.com/nvstore/nvstore/tests/sqs

go 1.26.0

require (
	github.com/Admiral-Piett/goaws v0.4.5
	github.com/aws/aws-sdk-go-v2 v1.49.0
	github.com/aws/aws-sdk-go-v2/service/sqs v1.53.0
	github.com/aws/smithy-go v1.28.11
	github.com/nvstore/nvstore v0.0.0
	github.com/sirupsen/logrus v1.9.0
)

require (
	github.com/aws/aws-sdk-go-v2/internal/configsources v1.5.12 // indirect
	github.com/aws/aws-sdk-go-v2/internal/endpoints/v2 v2.8.12 // indirect
	github.com/edsrzf/mmap-go v1.2.0 // indirect
	github.com/gorilla/mux v1.8.0 // indirect
	golang.org/x/sys v0.50.0 // indirect
)

replace github.com/nvstore/nvstore => ../..
