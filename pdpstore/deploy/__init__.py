"""Putting pdpstore where another Python runs it: in an AWS Lambda function, or in the AWS CLI."""
